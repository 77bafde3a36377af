"""How many µm one unit of the positions has."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc._data.read.images import libraries_of

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData

    from hkc._types import Array

#: The column of ``.obs`` that says so.
MICRONS = "microns_per_unit"
#: The µm from one column and one row of an array to the next: Visium's hexagons, and the first ST slides.
VISIUM, ST_ARRAY = (50, 50 * 3**0.5), (200, 200)
#: The µm of a pixel of Xenium's morphology image.
XENIUM_PIXEL = 0.2125


def lattice_microns(obs: pd.DataFrame, xy: Array, steps: tuple[float, float]) -> float | None:
    """From the places of spots on an array with these `steps`; None unless the positions are a picture of that."""
    if not {"array_col", "array_row"} <= set(obs.columns):
        return None
    try:
        places = obs[["array_col", "array_row"]].to_numpy(float)
    except (TypeError, ValueError):
        return None
    true, xy = places * steps - (places * steps).mean(axis=0), xy - xy.mean(axis=0)
    if not np.isfinite(true).all() or np.linalg.matrix_rank(true) < 2:
        return None
    most, least = np.linalg.svd(fit := np.linalg.lstsq(true, xy)[0], compute_uv=False)
    fits = most < 1.05 * least and np.abs(true @ fit - xy).mean() < 0.2 * min(steps) * least
    return float((most * least) ** -0.5) if fits else None


def microns_of(adata: AnnData, name: str, rows: Array, xy: Array, spatial_key: object) -> float | None:
    """For the section `name`, whose `rows` lie at `xy`. Without the column, by what the instrument left.

    None if that is not known, or if the column is not one positive number there.
    """
    if spatial_key != "spatial" and "spatial" in adata.obsm:  # all that is known is of those positions
        return None
    if MICRONS in adata.obs and (column := adata.obs[MICRONS].iloc[rows].dropna()).size:
        values = np.asarray(column, float) if np.asarray(column).dtype.kind in "iuf" else np.zeros(1)
        return float(values[0]) if 0 < values.min() <= values.max() < 1.01 * values.min() else None
    if spatial_key != "spatial":
        return None
    if "microns_per_pixel" in (scales := _scalefactors(adata, name)):
        return float(scales["microns_per_pixel"])
    for own in adata.obs.columns.intersection(["x_centroid", "center_x"]):
        if np.allclose(adata.obs[own].iloc[rows], xy[:, 0], rtol=1e-3):
            return 1.0
    if _is_xenium(adata) and "x_centroid" not in adata.obs:  # as spatialdata-io reads it
        return 1.0
    some = slice(None, None, 1 + len(rows) // 5000)
    return lattice_microns(adata.obs.filter(["array_col", "array_row"]).iloc[rows[some]], xy[some], VISIUM)


def _is_xenium(adata: AnnData) -> bool:
    return {"cell_area", "nucleus_area"} <= set(adata.obs.columns)


def pixels_of(adata: AnnData, microns: float | None) -> float | None:
    """The pixels of the instrument's full image to one unit of the positions. Positions that are no µm are those."""
    return 1 / XENIUM_PIXEL if _is_xenium(adata) else None if microns == 1 else 1.0


def known_scales(adata: AnnData, name: str, microns: float | None) -> dict[float, str]:
    """The units in which someone may have drawn on the section `name`, by how many go to one of the positions."""
    scales = {1.0: "the unit of the positions"} | ({} if microns is None else {microns: "µm"})
    if _is_xenium(adata):
        scales[1 / XENIUM_PIXEL] = "pixels of Xenium's morphology image"
    factors = _scalefactors(adata, name)
    sizes = {size: factors.get(f"tissue_{size}_scalef") for size in ("hires", "lowres")}
    return {float(factor): f"pixels of the {size} image" for size, factor in sizes.items() if factor} | scales


def _scalefactors(adata: AnnData, name: str) -> Mapping[str, Any]:
    entries = libraries_of(adata)
    found = (entries.get(name) or (next(iter(entries.values())) if len(entries) == 1 else {})).get("scalefactors")
    return found if isinstance(found, Mapping) else {}
