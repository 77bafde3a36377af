"""Say which spots share a plane, and where they are in it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._data.read.positions import coordinates, whole_section_keys
from hkc._data.read.slots import LIBRARY, sections_by

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._types import Array

_FIELD_COLUMN = re.compile(r"fov(_?(id|name|labels?))?|field(_of_view)?", re.IGNORECASE)


@dataclass(frozen=True)
class Places:
    """The positions and the libraries of some spots, and the keys that they were found under."""

    xy: Array | None
    libraries: pd.Categorical
    spatial_key: str | Sequence[str]
    library_key: str | None
    #: Set if the libraries had to be cut into fields of view, which have no place on the section.
    field_key: str | None = None


def locate(
    adata: AnnData,
    rows: Array,
    spatial_key: str | Sequence[str],
    library_key: str | None,
    xy: Array | None,
    batch_key: str | None = None,
) -> Places:
    """Part the samples and the fields of view that lie on top of each other at `xy`, or find better positions."""
    libraries = sections_by(adata, library_key, rows)
    if xy is None:
        return Places(xy, libraries, spatial_key, library_key)
    for name in filter(None, (LIBRARY, batch_key)):
        if library_key is None and is_stacked(xy, libraries.codes, adata.obs.get(name), rows):
            library_key, libraries = name, sections_by(adata, name, rows)
    for name in filter(_FIELD_COLUMN.fullmatch, map(str, adata.obs)):
        if name == library_key or not is_stacked(xy, libraries.codes, adata.obs[name], rows):
            continue
        for key in whole_section_keys(adata) if spatial_key == "spatial" else []:
            if not is_stacked(whole := coordinates(adata, key, rows), libraries.codes, adata.obs[name], rows):
                return Places(whole, libraries, key, library_key)
        fields = sections_by(adata, name, rows)
        pairs, codes = np.unique(
            libraries.codes.astype(np.int64) * len(fields.categories) + fields.codes, return_inverse=True
        )
        titles = [
            f"{libraries.categories[a]} {fields.categories[b]}".strip()
            for a, b in zip(*np.divmod(pairs, len(fields.categories)), strict=True)
        ]
        return Places(xy, pd.Categorical.from_codes(codes, titles), spatial_key, library_key, name)
    return Places(xy, libraries, spatial_key, library_key)


def is_stacked(xy: Array, libraries: Array, column: pd.Series | None, rows: Array) -> bool:
    """Whether the groups of `column` cover their libraries more than once."""
    if column is None or column.nunique() < 2 or column.iloc[rows].isna().any():
        return False
    step = max(1, len(rows) // 100_000)
    points, groups = pd.DataFrame(xy[::step, :2]), pd.factorize(column.iloc[rows[::step]])[0]

    def area(*keys: Array) -> float:
        grouped = points.groupby(list(keys))
        return float((grouped.max() - grouped.min()).prod(axis=1).sum())

    return area(libraries[::step], groups) > 1.4 * area(libraries[::step])
