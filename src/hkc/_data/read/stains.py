"""Read a tissue image a tile at a time, wherever it is."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc._data.read.images import image_of
from hkc._data.read.spatialdata import image_among_spots, is_spatialdata

if TYPE_CHECKING:
    from collections.abc import Iterator

    from anndata import AnnData

    from hkc._types import Array

_TILE = 1024


@dataclass(frozen=True)
class Stain:
    """An array of rows, columns and perhaps colours, or a TIFF file; and the matrix from (x, y, 1) to its (x, y)."""

    pixels: Any
    placing: Array

    def tiles(self, start: Array, stop: Array) -> Iterator[tuple[int, int, Array]]:
        """At least the part between these rows and columns, as light from 0 to 1."""
        if isinstance(self.pixels, Path):
            yield from _tiff_tiles(self.pixels)
            return
        white = _white(self.pixels)
        for top, left in product(
            *(range(a, min(b, n), _TILE) for a, b, n in zip(start, stop, self.pixels.shape, strict=False))
        ):
            yield top, left, _light(np.asarray(self.pixels[top : top + _TILE, left : left + _TILE]), white)


def _white(pixels: Any) -> float:
    step = 1 + max(pixels.shape[:2]) // 500
    most = 255 if pixels.dtype == np.uint8 else float(np.asarray(pixels[::step, ::step]).max())
    return 1 if most <= 1 else 255 if most <= 255 else most


def _light(tile: Array, white: float) -> Array:
    light = np.atleast_3d(tile).astype(np.float32) / white
    if light.shape[2] == 4:  # what is transparent was masked out
        light = light * (light[:, :, 3:] > 0.5)
    return np.nan_to_num(light[:, :, np.arange(3) % light.shape[2]])


def _tiff_tiles(path: Path) -> Iterator[tuple[int, int, Array]]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page: Any = file.pages[0]
        if page.shaped[0] > 1 or len(file.series[0].pages) > 1 or page.dtype != np.uint8:  # the colours lie apart
            pixels = _channels_last(file.series[0].asarray(out="memmap").squeeze())
            yield from Stain(pixels, np.eye(3)).tiles(np.zeros(2, int), np.array(pixels.shape[:2]))
            return
        if page.is_memmappable:
            yield from Stain(tifffile.memmap(path, mode="r"), np.eye(3)).tiles(
                np.zeros(2, int), np.array(page.shape[:2])
            )
            return
        for tile, (_, _, top, left, _), _ in page.segments(maxworkers=1, buffersize=2**24):
            if tile is not None:
                yield top, left, _light(tile[0, : page.imagelength - top, : page.imagewidth - left], 255)


def _channels_last(pixels: Any) -> Any:
    if len(pixels.shape) not in (2, 3) or min(pixels.shape) == 0 or (len(pixels.shape) == 3 and min(pixels.shape) > 4):
        raise ValueError(f"`image` must be grey or in colour, got shape {pixels.shape}. Pass three of its channels.")
    return pixels.transpose(1, 2, 0) if len(pixels.shape) == 3 and pixels.shape[2] > 4 else pixels


def read_picture(path: Path, most: int | None = None) -> tuple[Array, float]:
    """A JPEG or PNG, reduced to about `most` pixels a side, and its pixels to one of the file's."""
    from PIL import Image

    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, 2**30  # slides exceed Pillow's usual limit
    try:
        with Image.open(path) as picture:
            width = picture.width
            if most is not None:
                picture.thumbnail((most, most))
            return np.asarray(picture.convert("RGBA" if "A" in picture.mode else "RGB")), picture.width / width
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} cannot be read as an image ({error}). Save it as a tiled TIFF.") from None
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def stain_of(data: Any, table: AnnData, image: Any, scale: float, library: str, rows: Array, xy: Array) -> Stain:
    """The image of the library that holds `rows`, which lie at `xy`."""
    if is_spatialdata(data) and (image is None or (isinstance(image, str) and image in data.images)):
        pixels, placing = image_among_spots(data, table, image, rows, xy)
        return Stain(_channels_last(pixels), placing)
    if image is None:
        pixels, scale, _ = image_of(table, library, rows, "fullres", alone=not library, most=2**30)
        if pixels is None:
            raise KeyError(
                f"There is no image{f' of {library!r}' * bool(library)} in `.uns['spatial']`. Pass a file as `image`."
            )
    elif not isinstance(image, str | Path):
        pixels = image
    elif not Path(image).is_file():
        raise FileNotFoundError(f"The image {image} does not exist.")
    elif Path(image).suffix.lower() in (".tif", ".tiff", ".btf", ".svs", ".qptiff"):
        return Stain(Path(image), np.diag([scale, scale, 1]))
    else:
        pixels = read_picture(Path(image))[0]
    return Stain(_channels_last(pixels), np.diag([scale, scale, 1]))
