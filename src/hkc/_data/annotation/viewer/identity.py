"""Tell one section from another, also after subsetting, normalising, joining or a second run.

Patients on one kind of slide share their barcodes, and may share their positions. So a section is known by a few
spots' positions, and by which of those spots are high in a few genes.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc._data.read.expression import has_expression, stored_source
from hkc._data.read.images import libraries_of
from hkc._data.read.slots import LIBRARY
from hkc.core.expression.logged import Logged

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from hkc._data.display.sections import Section
    from hkc._data.result.base import Result
    from hkc._types import Array

N_SPOTS, N_GENES = 96, 24
#: The share of those spots that must be there: if their genes can be compared, and if not.
FEW, MOST = 0.1, 0.8
#: The least correlation of the genes' patterns. One section against itself has about 1, and against another about 0.
SAME = 0.7


@dataclass(frozen=True)
class Identity:
    """Describes and recognises the sections of an AnnData."""

    adata: AnnData
    result: Result

    @cached_property
    def _logged(self) -> Logged | None:
        if not has_expression(self.adata, self.result):
            return None
        return Logged.of(stored_source(self.adata, self.result), np.flatnonzero(self.result.leaves >= 0))

    def describe(self, section: Section) -> dict[str, Any]:
        """What a file of names says of a section."""
        chosen = np.sort(np.random.default_rng(0).permutation(len(section.rows))[:N_SPOTS])
        genes = {}
        if (logged := self._logged) is not None:
            values = logged.take(section.rows[chosen]).toarray()
            # No normalisation changes which spots have a gene at all.
            uneven = np.abs((values > values.min(axis=0)).mean(axis=0) - 0.45)
            usable = np.flatnonzero(~logged.names.duplicated(keep=False) & (np.ptp(values, axis=0) > 0))
            for gene in usable[np.argsort(uneven[usable], kind="stable")[:N_GENES]]:
                genes[str(logged.names[gene])] = "".join(map(str, _high(values[:, gene]).astype(int)))
        known = {"spots": section.xy[chosen].tolist(), "genes": genes}
        return {
            "name": section.name or self._own_name() or f"{zlib.crc32(repr(known).encode()):08x}",
            "library": section.library,
            "z": section.z,
            **known,
        }

    def _own_name(self) -> str:
        for column in self.adata.obs.columns.intersection([LIBRARY, "sample", "section", "patient"]):
            if self.adata.obs[column].nunique(dropna=False) == 1:
                return str(self.adata.obs[column].iloc[0])
        return next(iter(libraries)) if len(libraries := libraries_of(self.adata)) == 1 else ""

    def is_of(self, description: Mapping[str, Any], section: Section) -> bool:
        """Whether `description` was made of this tissue."""
        rows = section.nearest(np.array(description["spots"], float), 0.01 * section.diameter)
        if (found := rows >= 0).mean() < FEW:
            return False
        logged, genes = self._logged, description["genes"]
        shared = () if logged is None else np.flatnonzero(logged.names.astype(str).isin(list(genes)))
        if logged is None or len(shared) < 4:
            return bool(found.mean() >= MOST)
        theirs = np.array([list(map(int, genes[str(name)])) for name in logged.names[shared]]).T[found]
        # As many spots count as high as did then, since the median of a part is another.
        values = logged.take(rows[found])[:, shared].toarray()
        ours = values > np.take_along_axis(np.sort(values, axis=0), (-theirs.sum(axis=0) - 1)[None] % len(values), 0)
        a, b = ours - ours.mean(axis=0), theirs - theirs.mean(axis=0)
        return bool((a * b).sum() >= SAME * (b * b).sum())


def _high(values: Array) -> Array:
    return values > np.median(values)
