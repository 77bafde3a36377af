"""The sections of an AnnData as things to draw: positions, spot sizes, images, pixel grids."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import cKDTree

from hkc._data.images import Image, image_of
from hkc._data.places import locate
from hkc._data.positions import coordinates
from hkc._data.slots import obs_column, outside_tissue
from hkc.core.space.graph import members

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._data.result import Result
    from hkc._types import Array

Extent = tuple[float, float, float, float]


@dataclass(frozen=True)
class Section:
    """One section. As in Squidpy, y grows downwards."""

    name: str
    rows: Array
    xy: Array
    image: Array | None
    #: Pixels of the image to one unit of `xy`.
    scale: float

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.xy, balanced_tree=False, compact_nodes=False)

    @cached_property
    def _distances(self) -> Array:
        """Typical distances to the nearest six other positions."""
        found = self._tree.query(self.xy[:: max(1, len(self.xy) // 2000)], 25)[0]
        found = np.sort(np.where(found > 0, found, np.inf), axis=1)[:, :6]
        typical = np.median(found, axis=0)
        return np.where(np.isfinite(typical), typical, np.ptp(self.xy, axis=0).max() / 4 or 1.0)

    @property
    def diameter(self) -> float:
        """The size at which spots of a lattice just touch, and free cells nearly cover the tissue."""
        return float(self._distances[:3].mean())

    @property
    def spacing(self) -> float:
        """The typical distance to the sixth neighbour."""
        return float(self._distances[5])

    @property
    def extent(self) -> Extent:
        """Left, right, bottom and top, with a margin."""
        (left, top), (right, bottom) = self.xy.min(axis=0) - self.diameter, self.xy.max(axis=0) + self.diameter
        return left, right, bottom, top

    @property
    def size(self) -> Array:
        """Width and height."""
        left, right, bottom, top = self.extent
        return np.array([right - left, bottom - top])

    @property
    def image_extent(self) -> Extent:
        """Where the image lies."""
        assert self.image is not None
        height, width = self.image.shape[:2]
        return -0.5 / self.scale, (width - 0.5) / self.scale, (height - 0.5) / self.scale, -0.5 / self.scale

    def grid(self, pixel: float, reach: float = 0.8) -> Array:
        """For each pixel, the AnnData row of the nearest spot, or -1 off the tissue."""
        left, right, bottom, top = self.extent
        nx, ny = np.maximum(np.rint(self.size / pixel), 2).astype(int)
        x, y = np.linspace(left, right, 2 * nx + 1)[1::2], np.linspace(top, bottom, 2 * ny + 1)[1::2]
        centres = np.stack(np.meshgrid(x, y), axis=-1)
        nearest = self._tree.query(centres, distance_upper_bound=max(reach * self.spacing, 0.7 * pixel))[1]
        return np.append(self.rows, -1)[nearest]


def sections_of(
    adata: AnnData, result: Result, *, spatial_key: str | Sequence[str] | None = None, image_key: str | None = None
) -> list[Section]:
    """The sections that hold labelled spots, with the histology images under ``.uns["spatial"]`` if asked for."""
    spatial_key = result.params.get("spatial_key", "spatial") if spatial_key is None else spatial_key
    library_key = result.params.get("library_key")
    if not len(labelled := np.flatnonzero(result.leaves >= 0)):
        raise ValueError("No spot has a label, so there is nothing to draw.")
    coordinates(adata, spatial_key, labelled)
    # Left-out spots are drawn pale where they can be placed.
    placed = np.isfinite(coordinates(adata, spatial_key, np.arange(adata.n_obs), finite=False)).all(axis=1)
    if library_key is not None:
        placed &= obs_column(adata, library_key, "library_key").notna().to_numpy()
    rows = np.flatnonzero(placed & ~outside_tissue(adata) | (result.leaves >= 0))
    places = locate(adata, rows, spatial_key, library_key, coordinates(adata, spatial_key, rows))
    assert places.xy is not None
    names, sections = places.libraries, []
    for name, own in zip(map(str, names.categories), members(names.codes), strict=True):
        wanted = image_key is not None and places.spatial_key in ("spatial", "X_spatial")
        image = (
            image_of(adata, name, rows[own], str(image_key), alone=len(names.categories) == 1) if wanted else Image()
        )
        sections.append(Section(name, rows[own], places.xy[own, :2], *image))
    return sections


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
