"""Spots in a plane: their size, and pictures of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.spatial import cKDTree

if TYPE_CHECKING:
    from hkc._types import Array

Extent = tuple[float, float, float, float]


@dataclass(frozen=True)
class Plane:
    """Some spots, by their rows and positions. As in Squidpy, y grows downwards."""

    rows: Array
    xy: Array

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

    def nearest(self, points: Array, reach: float) -> Array:
        """The row of the spot that is nearest to each of `points`, or -1 if none is within `reach`."""
        found = self._tree.query(points, distance_upper_bound=reach)[1]
        return np.where(found < len(self.rows), self.rows[found % len(self.rows)], -1)

    def grid(self, pixel: float, reach: float = 0.8) -> Array:
        """For each pixel, the row of the nearest spot, or -1 off the tissue."""
        left, right, bottom, top = self.extent
        nx, ny = np.maximum(np.rint(self.size / pixel), 2).astype(int)
        x, y = np.linspace(left, right, 2 * nx + 1)[1::2], np.linspace(top, bottom, 2 * ny + 1)[1::2]
        centres = np.stack(np.meshgrid(x, y), axis=-1)
        return self.nearest(centres, max(reach * self.spacing, 0.7 * pixel))

    def tissue(self, pixel: float, margin: float = 0.5) -> Array:
        """As `grid`, with the gaps between sparse cells closed. It ends `margin` diameters beyond the outer spots."""
        reach, pad = 1.5 * self.spacing + pixel, int(1.5 * self.spacing / pixel) + 3
        shape = np.maximum(np.rint(self.size / pixel), 2).astype(int)
        x, y = ((self.xy - np.take(self.extent, [0, 3])) / self.size * shape).astype(int).T + pad
        owner = np.full(shape[::-1] + 2 * pad, -1, np.int32)
        owner[y, x] = self.rows
        distance, nearest = distance_transform_edt(owner < 0, return_indices=True)
        near = distance * pixel
        inside = (distance_transform_edt(near <= reach) * pixel > reach - margin * self.diameter) | (owner >= 0)
        return np.where(inside, owner[tuple(nearest)], -1)[pad:-pad, pad:-pad]
