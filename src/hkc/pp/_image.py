"""The H&E around each spot, as a modality."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc._checks import check_number
from hkc._data import logg, store
from hkc._data.read.input import chosen_rows
from hkc._data.read.positions import coordinates, locate
from hkc._data.read.slots import check_writable, write_slot
from hkc._data.read.spatialdata import unwrap
from hkc._data.read.stains import Stain, stain_of
from hkc.core.modalities.image import COARSE, SCALES, Grid
from hkc.core.space.graph import members
from hkc.core.space.plane import Plane

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._types import Array


def image_features(
    adata: AnnData,
    image: Any = None,
    *,
    scale: float = 1.0,
    spatial_key: str | Sequence[str] = "spatial",
    library_key: str | None = None,
    table_key: str | None = None,
    key_added: str = "X_image",
    copy: bool = False,
) -> AnnData | None:
    """Compute colour features of the H&E around each spot, for ``hkc.tl.hkc(adata, modalities=["X_image"])``.

    The features are the mean and the spread of each colour's optical density, within 0.3 and 1 times the spots'
    spacing. Black areas and the glass around the section do not count.

    Parameters
    ----------
    adata
        An AnnData or a SpatialData.
    image
        A file, an array, or the name of a SpatialData's image; in a study, a dict of them by library. By default
        the finest in ``.uns["spatial"]`` or in the SpatialData. A TIFF is read in tiles, so it may be of any size.
    scale
        Pixels of the file or array to one unit of the positions. Space Ranger's are pixels of the full image.
    spatial_key, library_key, table_key, copy
        As in :func:`hkc.tl.hkc`.
    key_added
        Where to store them.

    Returns
    -------
    Sets ``.obsm[key_added]``, with NaN for the spots that have no stained tissue around them.
    """
    data, scale = unwrap(adata, spatial_key, table_key, None), check_number("scale", scale, 0, np.inf)
    store.check_key(key_added)
    check_writable(table := data.table, copy=copy)
    rows = chosen_rows(table, None)
    xy = coordinates(table, spatial_key, rows) if data.positions is None else data.positions[rows]
    libraries = locate(table, rows, spatial_key, library_key or data.library_key, xy).libraries
    names = list(map(str, libraries.categories)) if len(libraries.categories) > 1 else [""]
    if len(names) > 1 and image is not None and not (isinstance(image, Mapping) and set(image) <= set(names)):
        raise ValueError(f"There are several libraries, so `image` must be a dict from some of {names} to images.")
    features = np.full((table.n_obs, 6 * len(SCALES)), np.nan, np.float32)
    for name, own in zip(names, members(libraries.codes), strict=True):
        if isinstance(image, Mapping) and name and name not in image:
            continue
        wanted = image.get(name, next(iter(image.values()), None)) if isinstance(image, Mapping) else image
        stain = stain_of(adata, table, wanted, scale, name, rows[own], xy[own])
        features[rows[own]] = _describe(stain, xy[own], f" of {name!r}" * bool(name))
    target = write_slot(data.owner(), "obsm", {key_added: features}, copy=copy)
    logg.info(f"added `.obsm[{key_added!r}]`")
    return target if copy else None


def _describe(stain: Stain, xy: Array, of: str) -> Array:
    pixels = (np.c_[xy[:, :2], np.ones(len(xy))] @ stain.placing.T)[:, 1::-1]
    spacing = Plane(np.arange(len(xy)), pixels).diameter
    grid = Grid.over(pixels, spacing)
    features = grid.add(stain.tiles(grid.corner, grid.end)).describe(pixels, spacing)
    if (missed := np.isnan(features[:, 0]).mean()) > 0.5:
        raise ValueError(f"{missed:.0%} of the spots lie off the tissue in the image{of}. Check `scale` and `image`.")
    if spacing < COARSE:
        warnings.warn(
            f"The image{of} has {spacing:.1f} pixels from spot to spot, which is too coarse to help: it takes about "
            f"{COARSE}. Pass the full image as `image`.",
            stacklevel=3,
        )
    return features
