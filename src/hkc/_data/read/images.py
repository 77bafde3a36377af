"""The histology images under ``.uns["spatial"]``."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._types import Array


#: Larger images are thinned.
MAX_PIXELS = 6000


class Image(NamedTuple):
    """Pixels, and how many of them go to one unit of the positions."""

    pixels: Array | None = None
    scale: float = 1.0
    #: The position of the first pixel.
    origin: tuple[float, float] = (0.0, 0.0)


def libraries_of(adata: AnnData) -> dict[str, Any]:
    """The entries of ``.uns["spatial"]`` that describe a library. CELLxGENE keeps others there too."""
    entries = adata.uns.get("spatial")
    return (
        {name: entry for name, entry in entries.items() if isinstance(entry, Mapping)}
        if isinstance(entries, Mapping)
        else {}
    )


def image_of(
    adata: AnnData, name: str, rows: Array, wanted: str, *, alone: bool, most: int | None = MAX_PIXELS
) -> Image:
    """The image of the section `name`, which holds `rows`. `alone` says that there is no other section.

    With no limit on the pixels, the largest image comes as it is stored, which may be on disk.
    """
    libraries = {key: entry for key, entry in libraries_of(adata).items() if len(entry.get("images", ()))}
    if libraries and name not in libraries:
        # Another column may have the library's name.
        named = [
            key
            for key in libraries
            for _, column in adata.obs.items()
            if str(column.iloc[rows[0]]) == key and column.iloc[rows].nunique() == 1
        ]
        name = named[0] if named else next(iter(libraries)) if alone and len(libraries) == 1 else name
    library = libraries.get(name, {})
    images, scales = library.get("images", {}), {"tissue_fullres_scalef": 1.0, **library.get("scalefactors", {})}
    if most is None and images:
        wanted = max(images, key=lambda kind: scales.get(f"tissue_{kind}_scalef") or 0)
    for kind in (wanted, "hires", "lowres", *images):
        if kind in images and (scale := scales.get(f"tissue_{kind}_scalef")):
            if most is None:
                return Image(images[kind], float(scale))
            step = -(-max(np.shape(images[kind])[:2]) // most)
            return Image(np.asarray(images[kind][::step, ::step]), float(scale) / step)
    if (
        images
        or (alone and libraries)
        or (
            libraries
            and not set(libraries)
            & {str(value) for _, column in adata.obs.items() for value in column.iloc[:: max(1, len(column) // 1000)]}
        )
    ):
        why = "has no scale factor" if images else f"cannot be told among {list(libraries)}"
        warnings.warn(
            f"The image of section {name!r} {why}, and is not drawn. Fix `.uns['spatial']`, or pass `img=False`.",
            stacklevel=4,
        )
    return Image()


def resampled(pixels: Any, placing: Array, xy: Array, most: int) -> Image:
    """The part of a (channel, y, x) image around the spots at `xy`, upright in their coordinates, as RGB bytes.

    `placing` takes positions to pixels. Of an image that is not in colour, the first channel is shown.
    """
    from PIL import Image as Picture

    margin = 0.06 * np.ptp(xy, axis=0).max() + 1e-9
    low, high = xy.min(axis=0) - margin, xy.max(axis=0) + margin
    corners = np.array(list(product(*zip(low, high, strict=True)))) @ placing[:2, :2].T + placing[:2, 2]
    first, last = (end.astype(int).clip(0, pixels.shape[:0:-1]) for end in (corners.min(0), corners.max(0) + 1))
    if (last <= first).any():
        return Image()
    step = int(-(-(last - first).max() // most))
    channels = slice(3 if len(pixels) in (3, 4) and pixels.dtype == np.uint8 else 1)
    part = np.moveaxis(np.asarray(pixels[channels, first[1] : last[1] : step, first[0] : last[0] : step]), 0, -1)
    if part.dtype != np.uint8:
        part = (255 * (part / max(np.quantile(part[::7, ::7], 0.998), 1e-9)).clip(0, 1)).astype(np.uint8)
    scale = abs(np.linalg.det(placing[:2, :2])) ** 0.5 / step
    # From a pixel of the new picture to one of `part`.
    matrix = np.c_[placing[:2, :2] / scale, placing[:2, :2] @ low + placing[:2, 2] - first] / step
    size = tuple(np.ceil((high - low) * scale).astype(int).tolist())
    picture = Picture.fromarray(part.repeat(3 // part.shape[2], axis=2)).transform(
        size, Picture.Transform.AFFINE, matrix.ravel().tolist(), Picture.Resampling.BILINEAR, fillcolor="white"
    )
    return Image(np.asarray(picture), scale, (low[0] + 0.5 / scale, low[1] + 0.5 / scale))
