"""Find the positions of an AnnData's spots."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from hkc._data.read.slots import look_up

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
