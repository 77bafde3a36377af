"""The histology images under ``.uns["spatial"]``."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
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
