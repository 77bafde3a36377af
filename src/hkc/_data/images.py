"""The histology images under ``.uns["spatial"]``."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._types import Array


class Image(NamedTuple):
    """Pixels, and how many of them go to one unit of the positions."""

    pixels: Array | None = None
    scale: float = 1.0


def image_of(adata: AnnData, name: str | None, wanted: str) -> Image:
    """The image of the library `name`, or of the only one."""
    libraries = adata.uns.get("spatial", {})
    library = next(iter(libraries.values())) if name is None and len(libraries) == 1 else libraries.get(name)
    images = library.get("images", {}) if hasattr(library, "get") else {}
    for kind in (wanted, "hires", "lowres"):
        if kind in images and (scale := library.get("scalefactors", {}).get(f"tissue_{kind}_scalef")):
            return Image(np.asarray(images[kind]), float(scale))
    return Image()
