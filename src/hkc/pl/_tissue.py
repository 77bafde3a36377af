"""Several sections in one picture."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from hkc._data.display.sections import Section
    from hkc._types import Array


def grid_shape(n: int) -> tuple[int, int]:
    """Rows and columns for `n` panels."""
    columns = n if n <= 3 else int(np.ceil(np.sqrt(n)))
    return -(-n // columns), columns


def mosaic(sections: list[Section]) -> tuple[list[tuple[float, Array]], Array]:
    """Place sections side by side, each at most 1 long: a scale and a top left corner each, and the total size."""
    scales = [1 / section.size.max() for section in sections]
    sizes = np.array([section.size * scale for section, scale in zip(sections, scales, strict=True)])
    cell, gap, (n_rows, n_columns) = sizes.max(axis=0), 0.06, grid_shape(len(sections))
    corners = [(cell + gap) * divmod(i, n_columns)[::-1] + (cell - size) / 2 for i, size in enumerate(sizes)]
    return list(zip(scales, corners, strict=True)), (cell + gap) * (n_columns, n_rows) - gap


def mosaic_grid(sections: list[Section], pixels: int) -> Array:
    """`Section.grid` of all sections in one picture whose longer side has about `pixels`."""
    places, size = mosaic(sections)
    pixel = size.max() / pixels
    picture = np.full(np.ceil(size[::-1] / pixel).astype(int) + 3, -1)
    for section, (scale, corner) in zip(sections, places, strict=True):
        grid, (x, y) = section.grid(pixel / scale), (corner / pixel).astype(int)
        picture[y : y + grid.shape[0], x : x + grid.shape[1]] = grid
    return picture


def paint(grid: Array, leaves: Array, colours: Array) -> Array:
    """An RGBA picture of a grid, clear off the tissue."""
    picture = colours[leaves[grid]]
    picture[grid < 0] = (255, 255, 255, 0)
    return picture
