"""The sections of an AnnData as things to draw and measure."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hkc._checks import check_choice
from hkc._data.read.images import MAX_PIXELS, Image, image_of
from hkc._data.read.places import Places, is_stacked, locate
from hkc._data.read.positions import coordinates
from hkc._data.read.slots import obs_column, outside_tissue
from hkc._data.read.units import MICRONS, microns_of
from hkc.core.space.graph import members
from hkc.core.space.plane import Extent, Plane

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._data.result.base import Result
    from hkc._types import Array

#: More libraries than this, lying side by side, are fields of one picture.
MAX_SEPARATE = 12
#: A third coordinate with at most this many values names planes.
MAX_PLANES = 24


@dataclass(frozen=True)
class Section(Plane):
    """One section, with any histology image."""

    name: str = ""
    image: Array | None = None
    #: Pixels of the image to one unit of `xy`.
    scale: float = 1.0
    #: None if it is the only one, or holds several.
    library: str | None = None
    #: For one plane of a stack, its third coordinate.
    z: float | None = None
    #: µm to one unit of `xy`, where that is known.
    microns: float | None = None

    @property
    def image_extent(self) -> Extent:
        """Where the image lies."""
        assert self.image is not None
        height, width = self.image.shape[:2]
        return -0.5 / self.scale, (width - 0.5) / self.scale, (height - 0.5) / self.scale, -0.5 / self.scale


def places_of(adata: AnnData, result: Result, rows: Array, spatial_key: str | Sequence[str] | None = None) -> Places:
    """Where `rows` are, by the keys that `result` was made with."""
    spatial_key = result.params.get("spatial_key", "spatial") if spatial_key is None else spatial_key
    return locate(adata, rows, spatial_key, result.params.get("library_key"), coordinates(adata, spatial_key, rows))


def drawable_rows(adata: AnnData, result: Result, spatial_key: str | Sequence[str] | None = None) -> Array:
    """The spots with a label, and the left-out ones that lie in the tissue and can be placed."""
    spatial_key = result.params.get("spatial_key", "spatial") if spatial_key is None else spatial_key
    if not len(labelled := np.flatnonzero(result.leaves >= 0)):
        raise ValueError("No spot has a label, so there is nothing to draw.")
    coordinates(adata, spatial_key, labelled)
    placed = np.isfinite(coordinates(adata, spatial_key, np.arange(adata.n_obs), finite=False)).all(axis=1)
    if (library_key := result.params.get("library_key")) is not None:
        placed &= obs_column(adata, library_key, "library_key").notna().to_numpy()
    return np.flatnonzero(placed & ~outside_tissue(adata) | (result.leaves >= 0))


def sections_of(
    adata: AnnData,
    result: Result,
    *,
    spatial_key: str | Sequence[str] | None = None,
    image_key: str | None = None,
    library_id: str | Sequence[str] | None = None,
    most: int | None = None,
    by_library: bool = False,
    pixels: int | None = MAX_PIXELS,
) -> list[Section]:
    """Those in `library_id`, or else the first `most`. Images come if `image_key` is given.

    With `by_library`, fields are not joined and planes are not parted.
    """
    rows = drawable_rows(adata, result, spatial_key)
    places = places_of(adata, result, rows, spatial_key)
    xy = np.asarray(places.xy)
    parts = dict(zip(map(str, places.libraries.categories), members(places.libraries.codes), strict=True))
    if library_id is not None:
        for name in (wanted := [str(name) for name in np.atleast_1d(library_id)]):
            check_choice("library_id", name, parts)
        chosen = {name: parts[name] for name in wanted}
    elif (
        not by_library
        and (MICRONS not in adata.obs or adata.obs[MICRONS].nunique() < 2)
        and len(parts) > MAX_SEPARATE
        and not is_stacked(xy, 0 * rows, pd.Series(places.libraries), np.arange(len(rows)))
    ):
        chosen = parts = {"": np.arange(len(rows))}
    else:
        chosen = dict(list(parts.items())[:most])
        if len(chosen) < len(parts):
            warnings.warn(
                f"Only the first {most} of {len(parts)} libraries are drawn. Choose others with `library_id`.",
                stacklevel=3,
            )

    sections = []
    for name, own in chosen.items():
        drawn = image_key is not None and places.spatial_key in ("spatial", "X_spatial")
        image = (
            image_of(adata, name, rows[own], str(image_key), alone=len(parts) == 1, most=pixels) if drawn else Image()
        )
        depths = np.unique(xy[own, 2]) if xy.shape[1] == 3 and not by_library else ()
        planes: dict[Any, Array] = (
            {float(z): own[xy[own, 2] == z] for z in depths} if 1 < len(depths) <= MAX_PLANES else {None: own}
        )
        known = name if len(parts) > 1 else None
        microns = microns_of(adata, name, rows[own], xy[own, :2], places.spatial_key)
        sections += [
            Section(
                rows[part], xy[part, :2], name if z is None else f"{name} z = {z:g}".strip(), *image, known, z, microns
            )
            for z, part in planes.items()
        ]
    return sections


def framed(sections: list[Section]) -> list[Section]:
    """For a picture: without the stray spots that would shrink the tissue to a dot."""
    kept = [section.without_strays() for section in sections]
    if lost := sum(len(whole.rows) - len(part.rows) for whole, part in zip(sections, kept, strict=True)):
        warnings.warn(
            f"{lost} spot(s) lie far from all others, and are not drawn. Check their positions.", stacklevel=3
        )
    return kept
