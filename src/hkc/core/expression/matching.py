"""Bring a query and a reference into one space of attributes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from hkc.core.compute.progress import note
from hkc.core.expression.projection import GeneMasks, Projection, Sample
from hkc.core.expression.values import AS_GIVEN, judge_values

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.expression.attributes import Source
    from hkc.core.expression.projection import Projector
    from hkc.core.expression.values import Values
    from hkc.core.space.layout import Layout

MIN_SHARED_GENES = 10


@dataclass(frozen=True)
class Side:
    """The reference or the query."""

    source: Source
    layout: Layout
    sample: Sample


@dataclass(frozen=True)
class Pair:
    """The samples of both as one, under the reference's genes. Components of one alone would shrink the other."""

    source: Source
    sample: Sample
    #: For each gene of the reference, its column in the query or -1.
    columns: Array
    values: list[Values]
    width: int

    @classmethod
    def of(cls, old: Side, new: Side, normalization: str) -> Pair:
        """Match the genes by name, and undo what was done to the values of each."""
        source, ours, theirs = old.source, old.sample.matrix, new.sample.matrix
        if source.ready is None:
            columns, masks = _columns(old.source, new.source), source.masks
            said = "none" if normalization == "none" else "auto"
            values = [judge_values(side.sample.matrix, side.sample.scaling, said, source.kind) for side in (old, new)]
            if values[0].linear != values[1].linear:
                raise ValueError(
                    f"The reference holds {values[0].description} and the query {values[1].description}, which cannot "
                    "be brought to one scale. Give both as counts."
                )
            shared = columns >= 0
            source = replace(source, masks=GeneMasks(shared & masks.allowed, shared & masks.counted), kind=None)
        elif ours.shape[1] == theirs.shape[1]:
            columns, values = np.arange(ours.shape[1]), [AS_GIVEN] * 2
        else:
            raise ValueError(
                f"The reference was clustered on {ours.shape[1]} columns of `{source.expression.place}`, "
                "so the query needs the same."
            )
        matrix = sparse.vstack([values[0].decode(ours), values[1].decode(theirs)[:, columns.clip(0)]], "csr")
        spots = np.r_[old.sample.spots, new.sample.spots + len(source.expression)]
        return cls(
            source,
            Sample(spots, matrix, None, old.sample.layout.beside(new.sample.layout)),
            columns,
            values,
            theirs.shape[1],
        )

    @property
    def normalization(self) -> str:
        """What the sample still needs."""
        return "log" if self.values[0].linear else "none"

    def projectors(self, project: Projector) -> tuple[Projector, Projector]:
        """What was learnt on the sample, for the reference's matrix and for the query's."""
        if not isinstance(project, Projection):
            return project, project
        ours, counted, shared = project.normaliser, np.zeros(self.width), self.columns >= 0
        counted[self.columns[shared]] = ours.counted[shared]
        theirs = replace(ours, values=self.values[1], counted=counted, genes=self.columns[ours.genes])
        return replace(project, normaliser=replace(ours, values=self.values[0])), replace(project, normaliser=theirs)


def _columns(old: Source, new: Source) -> Array:
    """A repeated name could be either gene, so it matches neither."""
    theirs = pd.Series(range(len(new.names)), new.names)
    column = theirs[~new.names.duplicated(keep=False)].reindex(old.names).fillna(-1).to_numpy(int)
    column = np.where(new.masks.counted[column] & ~old.names.duplicated(keep=False), column, -1)
    if (n := int(((column >= 0) & old.masks.allowed).sum())) < min(MIN_SHARED_GENES, old.masks.allowed.sum()):
        raise ValueError(
            f"The query and the reference share only {n} gene names: the query has {list(new.names[:3])} and "
            f"the reference {list(old.names[:3])}. Give both the same kind of `var_names`."
        )
    note(f"matched {n} genes by name")
    return column
