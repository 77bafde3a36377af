"""Bring a query into the space of a reference's attributes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from hkc.core.compute.progress import note
from hkc.core.expression.attributes import Source, ready_columns
from hkc.core.expression.projection import GeneMasks, Projector, Sample, fit_projection
from hkc.core.expression.values import judge_values

if TYPE_CHECKING:
    from hkc.core.expression.recipe import Recipe
    from hkc.core.space.layout import Layout

MIN_SHARED_GENES = 10


@dataclass(frozen=True)
class Side:
    """The reference or the query."""

    source: Source
    layout: Layout
    sample: Sample


class Projectors(NamedTuple):
    """The ways into one space of attributes."""

    reference: Projector
    query: Projector


def shared_projectors(old: Side, new: Side, recipe: Recipe, rng: np.random.Generator) -> Projectors:
    """Learn attributes on the reference, from the genes that the query has too."""
    if old.source.ready is not None:
        if (width := old.sample.matrix.shape[1]) != new.sample.matrix.shape[1]:
            raise ValueError(
                f"The reference was clustered on {width} columns of `{old.source.expression.place}`, "
                "so the query needs the same."
            )
        return Projectors(columns := ready_columns(old.source, old.sample, recipe), columns)

    # A repeated name could be either gene, so it matches neither.
    ours, theirs = (pd.Series(range(len(side.source.names)), side.source.names) for side in (old, new))
    column = theirs[~theirs.index.duplicated(keep=False)].reindex(ours.index).fillna(-1).to_numpy(int)
    shared, masks = (
        (column >= 0) & new.source.masks.counted[column] & ~ours.index.duplicated(keep=False),
        old.source.masks,
    )
    if (n := int((shared & masks.allowed).sum())) < min(MIN_SHARED_GENES, masks.allowed.sum()):
        raise ValueError(
            f"The query and the reference share only {n} gene names: the query has {list(theirs.index[:3])} and the "
            f"reference {list(ours.index[:3])}. Give both the same kind of `var_names`."
        )
    note(f"matched {n} genes by name")
    project = fit_projection(old.sample, GeneMasks(shared & masks.allowed, shared & masks.counted), recipe, rng).project
    normaliser, values = project.normaliser, judge_values(new.sample.matrix, new.sample.scaling, recipe.normalization)
    if values.linear != normaliser.values.linear:
        raise ValueError(
            f"The reference holds {normaliser.values.description} and the query {values.description}, which cannot "
            "be brought to one scale. Give both as counts."
        )
    counted = np.zeros(len(theirs))
    counted[column[shared]] = normaliser.counted[shared]
    moved = replace(normaliser, values=values, counted=counted, genes=column[normaliser.genes])
    return Projectors(project, replace(project, normaliser=moved))
