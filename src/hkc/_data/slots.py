"""Read and check what an AnnData says about its spots: positions, sections and masks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from hkc._types import Array

_COORDINATE_COLUMNS = (
    ("x", "y"),
    ("x_centroid", "y_centroid"),
    ("center_x", "center_y"),
    ("xcoord", "ycoord"),
    ("pixel_x", "pixel_y"),
    ("pxl_col_in_fullres", "pxl_row_in_fullres"),
    ("imagecol", "imagerow"),
)


def check_anndata(adata: Any, name: str = "adata") -> None:
    """Raise unless `adata` is an AnnData with spots."""
    if not isinstance(adata, AnnData):
        raise TypeError(f"`{name}` must be an AnnData, got {type(adata).__name__}. For plain arrays, use `hkc.HKC`.")
    if adata.n_obs == 0:
        raise ValueError(f"`{name}` has no spots. Check the filtering that came before.")


def check_writable(adata: AnnData, *, copy: bool) -> None:
    """Raise if results could not be stored."""
    if not copy and adata.isbacked and adata.is_view:
        raise ValueError("A view of a backed AnnData cannot hold results. Pass `copy=True`, or select with `mask_obs`.")


def target_of(adata: AnnData, *, copy: bool) -> AnnData:
    """The object to write to, once the work has succeeded."""
    check_writable(adata, copy=copy)
    if copy:
        return adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    if adata.is_view:
        adata.uns = dict(adata.uns)  # assigning makes a view an object of its own, which deleting does not
    return adata


def look_up(container: Any, key: Any, argument: str, place: str) -> Any:
    """``container[key]``, or an error that lists what is there."""
    if not isinstance(key, str) or key not in container:
        known = [name for name in container if name is not None]
        raise KeyError(f"`{argument}={key!r}` is not in `{place}`, which has {known}.")
    return container[key]


def _coordinate_table(adata: AnnData, spatial_key: str | Sequence[str]) -> Any:
    if not isinstance(spatial_key, str):
        return np.column_stack([look_up(adata.obs, name, "spatial_key", ".obs") for name in spatial_key])
    if spatial_key in adata.obsm:
        table = adata.obsm[spatial_key]
        if isinstance(table, pd.DataFrame) and {"x", "y"} <= set(table) <= {"x", "y", "z"}:
            return table[sorted(table)]
        return table.toarray() if sparse.issparse(table) else table
    columns = {str(name).lower(): name for name in adata.obs}
    pairs = [[columns[x], columns[y]] for x, y in _COORDINATE_COLUMNS if x in columns and y in columns]
    if spatial_key != "spatial" or not pairs:
        return None
    if len(pairs) > 1:
        raise ValueError(f"`.obs` has several pairs of coordinates: {pairs}. Name one, as `spatial_key={pairs[0]}`.")
    depth = [columns["z"]] if "z" in columns and str(pairs[0][0]).lower() == "x" else []
    return adata.obs[pairs[0] + depth]


def has_coordinates(adata: AnnData, spatial_key: str | Sequence[str]) -> bool:
    """Whether `coordinates` would find any."""
    return _coordinate_table(adata, spatial_key) is not None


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


def as_mask(frame: pd.DataFrame, mask: Any, axis: str) -> Array:
    """A boolean array from `mask_obs` or `mask_var`: a column's name, an array, or None for all."""
    if mask is None:
        return np.ones(len(frame), bool)
    values = look_up(frame, mask, f"mask_{axis}", f".{axis}") if isinstance(mask, str) else mask
    if isinstance(values, pd.Series) and frame.index.is_unique and values.index.isin(frame.index).all():
        values = values.reindex(frame.index) if len(values) == len(frame) else values
    values = np.asarray(values)
    if values.shape != (len(frame),) or pd.api.types.infer_dtype(values, skipna=False) != "boolean":
        raise ValueError(
            f"`mask_{axis}` must be {len(frame)} booleans or the name of such a column, "
            f"got {values.dtype} of shape {values.shape}."
        )
    if not values.any():
        raise ValueError(f"`mask_{axis}` is False everywhere. Keep at least one entry.")
    return values.astype(bool)


def outside_tissue(adata: AnnData) -> Array:
    """The spots that Visium's ``in_tissue`` column marks as background."""
    if "in_tissue" not in adata.obs:
        return np.zeros(adata.n_obs, bool)
    flags = pd.Categorical(adata.obs["in_tissue"])
    return np.append(flags.categories.astype(str).str.lower().isin(["0", "0.0", "false"]), False)[flags.codes]


def sections_by(adata: AnnData, library_key: str | None, rows: Array) -> pd.Categorical:
    """The section of each of the given spots; one nameless section without `library_key`."""
    if library_key is None:
        return pd.Categorical.from_codes(np.zeros(len(rows), np.int8), [""])
    names = pd.Categorical(look_up(adata.obs, library_key, "library_key", ".obs"))[rows]
    if missing := int(pd.isna(names).sum()):
        raise ValueError(
            f"{missing} spot(s) have no section in `.obs[{library_key!r}]`. Fill it in, or use `mask_obs`."
        )
    return names.remove_unused_categories()


def write_slot(adata: AnnData, slot: str, entries: Mapping[str, Any], *, copy: bool) -> AnnData:
    """Put entries in ``obs``, ``var`` or ``obsm``, and return the object that has them."""
    adata = target_of(adata, copy=copy)
    for name, values in entries.items():
        getattr(adata, slot)[name] = values
    return adata


def obs_column(adata: AnnData, name: Any, argument: str) -> pd.Series:
    """The column of ``.obs`` that `argument` names."""
    return look_up(adata.obs, name, argument, ".obs")
