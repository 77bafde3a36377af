"""Find the positions of an AnnData's spots, and which spots share a plane."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from hkc._data.read.slots import LIBRARY, look_up, sections_by

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._types import Array


_KEYS = ("X_spatial", "spatial_coords", "X_spatial_coords", "spatial_locs", "spatial3d", "coords", "X_xy", "xy")
#: Names of x in `.obs`, without case and punctuation; y and z go alike.
#: Those of one entry are one position in several units.
_COLUMNS = (
    ("{}",), ("sdim{}",), ("{}centroid", "centroid{}µm", "centroid{}um", "centroid{}px", "centroid{}"),
    ("center{}",), ("center{}globalpx", "{}slidemm", "center{}localpx"),
    ("{}coord",), ("pixel{}",), ("{}location",), ("{}um",), ("spatial{}",),
)  # fmt: skip
_PAIRS = (("pxlcolinfullres", "pxlrowinfullres"), ("imagecol", "imagerow"), ("spatial1", "spatial2"))
_GLOBAL_KEYS = ("spatial_fov", "global", "spatial_global", "X_spatial_global", "global_spatial")
_FIELD_COLUMN = re.compile(r"fov(_?(id|name|labels?))?|field(_of_view)?", re.IGNORECASE)


def _by_plain_name(obs: pd.DataFrame) -> dict[str, Any]:
    return {re.sub(r"[\W_]", "", str(name).lower().replace("μ", "µ")): name for name in obs}


def _coordinate_table(adata: AnnData, spatial_key: str | Sequence[str]) -> Any:
    if not isinstance(spatial_key, str):
        return np.column_stack([look_up(adata.obs, name, "spatial_key", ".obs") for name in spatial_key])
    if spatial_key in adata.obsm:
        table = adata.obsm[spatial_key]
        if isinstance(table, pd.DataFrame) and {"x", "y"} <= set(table) <= {"x", "y", "z"}:
            return table[sorted(table)]
        return table.toarray() if sparse.issparse(table) else table
    if spatial_key != "spatial":
        return None
    columns = _by_plain_name(adata.obs)
    found = [[columns[x], columns[y]] for x, y in _PAIRS if x in columns and y in columns]
    for same in _COLUMNS:
        if name := next((name for name in same if name.format("x") in columns and name.format("y") in columns), None):
            axes = "xyz" if name in ("{}", "sdim{}") and name.format("z") in columns else "xy"
            found.append([columns[name.format(axis)] for axis in axes])
    if len(found) != 1 and (key := next((key for key in _KEYS if key in adata.obsm), None)):
        return _coordinate_table(adata, key)
    if len(found) > 1:
        raise ValueError(f"`.obs` has several pairs of coordinates: {found}. Name one, as `spatial_key={found[0]}`.")
    return adata.obs[found[0]] if found else None


def has_coordinates(adata: AnnData, spatial_key: str | Sequence[str]) -> bool:
    """Whether `coordinates` would find any."""
    return _coordinate_table(adata, spatial_key) is not None


def whole_section_keys(adata: AnnData) -> list[str | list[str]]:
    """The places where an AnnData may have positions on the whole section, beside those within fields of view."""
    columns = _by_plain_name(adata.obs)
    pairs = [
        [name.format(axis) for axis in "xy"]
        for name in ("center{}globalpx", "{}globalpx", "{}slidemm", "global{}", "{}global")
    ]
    return [
        *(key for key in _GLOBAL_KEYS if key in adata.obsm),
        *([columns[x], columns[y]] for x, y in pairs if x in columns and y in columns),
    ]


def coordinates(adata: AnnData, spatial_key: str | Sequence[str], rows: Array, *, finite: bool = True) -> Array:
    """Positions of the given spots, in two or three dimensions."""
    table = _coordinate_table(adata, spatial_key)
    if table is None:
        raise KeyError(
            f"No spatial coordinates: {spatial_key!r} is not in `.obsm`, which has {list(adata.obsm)}. "
            "Pass `spatial_key`, as a key of `.obsm` or as two columns of `.obs`."
        )
    return checked_positions(adata, table, spatial_key, rows, finite=finite)


def checked_positions(
    adata: AnnData, table: Any, spatial_key: str | Sequence[str], rows: Array, *, finite: bool = True
) -> Array:
    """Some rows of a table of positions, as numbers."""
    table = np.asarray(table)
    if table.ndim != 2 or table.shape[1] not in (2, 3):
        raise ValueError(f"Spatial coordinates need 2 or 3 columns, but {spatial_key!r} has shape {table.shape}.")
    try:
        xy = table[rows].astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Spatial coordinates in {spatial_key!r} are not all numbers ({error}). Convert them."
        ) from None
    if finite and len(bad := rows[~np.isfinite(xy).all(axis=1)]):
        raise ValueError(
            f"{len(bad)} spot(s), such as {adata.obs_names[bad[0]]!r}, have missing or non-finite spatial "
            "coordinates. Remove them, or leave them out with `mask_obs`."
        )
    return xy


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
