"""Spots in a plane: their size, and pictures of them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.spatial import cKDTree

from hkc.core.compute.parallel import n_threads

if TYPE_CHECKING:
    from hkc._types import Array

Extent = tuple[float, float, float, float]
#: Tissue counts as sparse where its spacing is this many times the usual one; less is chance, or an edge.
SPARSE = 1.5
#: A gap of this many spacings, and of this share of the extent, parts islands.
WIDE_GAP = 20, 0.25
#: Spots further apart than this many spacings have glass between them.
ACROSS = 3
#: An island with less than this share of the spots is a stray.
STRAY = 0.005


@dataclass(frozen=True)
class Plane:
    """Some spots, by their rows and positions. As in Squidpy, y grows downwards."""

    rows: Array
    xy: Array
    #: The whole that these spots are an island of, whose scale they keep.
    whole: Plane | None = field(default=None, kw_only=True)

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.xy, balanced_tree=False, compact_nodes=False)

    @cached_property
    def _distances(self) -> Array:
        """Typical distances to the nearest six other positions."""
        if self.whole is not None:
            return self.whole._distances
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

    @cached_property
    def sparseness(self) -> Array:
        """For each spot, the spacing around it as a multiple of the usual one, and at least 1."""
        probes = self.xy[:: 1 + len(self.xy) // 30_000]
        if len(probes) < 30:
            return np.ones(len(self.xy))
        tree, own = cKDTree(probes), self._tree.query(probes, [7])[0][:, 0] / self.spacing
        # The median keeps a lone spot from claiming the glass around it.
        local = np.median(own[tree.query(probes, 15)[1]], axis=1)
        if not (wide := local > SPARSE).any():
            return np.ones(len(self.xy))
        # Beside dense tissue, a sparse spot's neighbours are mostly dense ones. So sparse tissue speaks for its rim.
        distances, found = cKDTree(probes[wide]).query(probes, 6)
        lent = np.append(local[wide], 0)[found]
        return np.where(distances <= 2 * self.spacing * lent, lent, 1).max(axis=1)[tree.query(self.xy)[1]]

    def islands(self) -> list[Self]:
        """The parts that wide gaps leave, so that no picture is mostly glass."""
        for along in self.xy.T:
            steps = np.diff(ordered := np.sort(along), append=ordered[-1])
            if steps.max() > max(WIDE_GAP[0] * self.spacing, WIDE_GAP[1] * np.ptp(self.xy, axis=0).max()):
                low = along <= ordered[steps.argmax()]
                return [island for side in (low, ~low) for island in self._part(side).islands()]
        return [self]

    def without_strays(self) -> Self:
        """Without the few spots that lie far from all others."""
        strays = [island.rows for island in self.islands() if len(island.rows) < STRAY * len(self.rows)]
        return self._part(~np.isin(self.rows, np.concatenate(strays))) if strays else self

    def _part(self, kept: Array) -> Self:
        return replace(self, rows=self.rows[kept], xy=self.xy[kept], whole=self)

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
        reaches = np.append(np.maximum(reach * self.spacing * self.sparseness, 0.7 * pixel), 0)
        distances, found = self._tree.query(centres, distance_upper_bound=reaches.max())
        return np.where(distances <= reaches[found], np.append(self.rows, -1)[found], -1)

    def tissue(self, pixel: float, margin: float = 0.5) -> Array:
        """As `grid`, with the gaps between sparse cells closed. It ends `margin` diameters beyond the outer spots."""
        reaches = 1.5 * self.spacing * self.sparseness + pixel
        pad, shape = int(reaches.max() / pixel) + 2, np.maximum(np.rint(self.size / pixel), 2).astype(int)
        x, y = ((self.xy - np.take(self.extent, [0, 3])) / self.size * shape).astype(int).T + pad
        spots = np.full(shape[::-1] + 2 * pad, -1, np.int32)
        spots[y, x] = np.arange(len(self.rows))
        distance, nearest = distance_transform_edt(spots < 0, return_indices=True)
        owner = spots[tuple(nearest)]
        # The tissue grows by each spot's reach, and shrinks back by nearly as much.
        grown = distance * pixel <= reaches.astype(np.float32)[owner]
        back = (reaches - margin * self.diameter * self.sparseness).astype(np.float32)[owner]
        inside = (distance_transform_edt(grown) * pixel > back) | (spots >= 0)
        return np.where(inside, self.rows.astype(np.int32)[owner], -1)[pad:-pad, pad:-pad]

    def adjacent(self) -> Array:
        """The pairs of spots with no glass between them, as two rows."""
        reaches = np.append(ACROSS * self.spacing * self.sparseness, 0)
        distances, found = self._tree.query(self.xy, 9, workers=n_threads())
        spots, ranks = np.nonzero(distances <= np.minimum(reaches[:-1, None], reaches[found]))
        return np.array([spots, found[spots, ranks]])
