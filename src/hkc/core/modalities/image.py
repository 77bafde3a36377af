"""Describe a tissue image, such as an H&E, around each spot: how dense each colour is, and how much it varies."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

if TYPE_CHECKING:
    from collections.abc import Iterable

    from hkc._types import Array


#: The radii at which the image is described, in spacings of the spots.
SCALES = (0.3, 1.0)
#: With fewer pixels to a spacing, an image shows no texture.
COARSE = 15
#: Pixels darker than this in all colours were masked out, or are the edge of the glass. Stain lets some light through.
_BLACK = 0.08
#: Glass is within this optical density of the palest part of the image.
_GLASS = 0.06
_MAX_CELLS = 3000**2


@dataclass(frozen=True)
class Grid:
    """Sums over square cells of an image, so that the image itself is read only once, a tile at a time."""

    #: The top left pixel, as row and column, and the pixels along a cell's side.
    corner: Array
    side: int
    #: For each cell, the pixels that count; then their densities and their squares, for each of three colours.
    sums: Array

    @classmethod
    def over(cls, pixels: Array, spacing: float) -> Grid:
        """An empty grid that covers the spots at `pixels` (row, column) with a margin."""
        low, high = np.floor(pixels.min(axis=0) - 3 * spacing).clip(0), pixels.max(axis=0) + 3 * spacing
        side = int(max(1, spacing / 8, np.sqrt(np.prod(high - low) / _MAX_CELLS) + 0.5))
        shape = ((high - low).clip(1) // side + 1).astype(int)
        return cls(low.astype(int), side, np.zeros((7, *shape), np.float32))

    @property
    def end(self) -> Array:
        """The first row and column beyond it."""
        return self.corner + np.array(self.sums.shape[1:]) * self.side

    def add(self, tiles: Iterable[tuple[int, int, Array]]) -> Grid:
        """Take in tiles, each with its top row and left column, and with light from 0 to 1 in three colours."""
        for top, left, light in tiles:
            start = np.maximum([top, left], self.corner)
            if ((stop := np.minimum(np.add([top, left], light.shape[:2]), self.end)) <= start).any():
                continue
            light = np.moveaxis(light[start[0] - top : stop[0] - top, start[1] - left : stop[1] - left], 2, 0)
            seen = light.max(axis=0) > _BLACK
            density = -np.log10(light.clip(0.01)) * seen
            sums, cells = np.concatenate([seen[None], density, density**2]), []
            for axis in (0, 1):
                own = (np.arange(start[axis], stop[axis]) - self.corner[axis]) // self.side
                sums = np.add.reduceat(sums, np.flatnonzero(np.diff(own, prepend=-1)), axis=axis + 1)
                cells.append(slice(own[0], own[-1] + 1))
            self.sums[:, cells[0], cells[1]] += sums
        return self

    def describe(self, pixels: Array, spacing: float) -> Array:
        """For each spot and scale, the mean density of each colour and the log of its spread. NaN off the tissue."""
        places, radius = (pixels - self.corner + 0.5) / self.side - 0.5, spacing / self.side
        tissue, columns = self._tissue(places, radius), []
        for scale in SCALES:
            smoothed = (ndimage.gaussian_filter(plane * tissue, scale * radius, truncate=2.5) for plane in self.sums)
            count, *totals = (ndimage.map_coordinates(plane, places.T, order=1) for plane in smoothed)
            means = np.array(totals) / np.where(count > 0.02 * self.side**2, count, np.nan)
            columns += [*means[:3], *np.log((means[3:] - means[:3] ** 2).clip(1e-5)) / 2]
        found = np.column_stack(columns).astype(np.float32)
        found[np.isnan(found).any(axis=1)] = np.nan
        return found

    def _tissue(self, places: Array, radius: float) -> Array:
        """The cells that count: not the glass around the section, while fat and lumens within it do."""
        count = self.sums[0]
        # A cell at the edge of a masked area is darkened by it.
        whole = ndimage.binary_erosion(count > 0.9 * self.side**2, border_value=1)
        if not whole.any():
            return whole
        density = self.sums[1:4].mean(axis=0) / count.clip(1)
        pale = whole & (density < min(np.quantile(density[whole], 0.005), 0.15) + _GLASS)
        spots, inside = (
            np.ones(count.shape, bool),
            ((places > -0.5) & (places < np.array(count.shape) - 0.5)).all(axis=1),
        )
        spots[tuple(np.rint(places[inside]).astype(int).T)] = False
        away = ndimage.distance_transform_edt(spots) / radius
        # Glass reaches one spacing in from where the spots end, so that pale tissue at the edge is not lost whole.
        beyond = away > 1
        rim = ndimage.distance_transform_edt(~beyond) < 1.5 * radius if beyond.any() else beyond
        return (
            whole
            & (away < 2)
            & ~ndimage.binary_dilation(pale & rim & ndimage.binary_propagation(pale & beyond, mask=pale))
        )
