"""The spots under outlines, lines and points."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.plane import Plane

#: A line marks the spots within this many diameters. Less would let it slip between two rows of a lattice.
_PEN = 0.6
_PROBES = 24


@dataclass(frozen=True)
class Canvas:
    """Spots to draw on."""

    plane: Plane

    @cached_property
    def _by_x(self) -> tuple[Array, Array]:
        order = np.argsort(self.plane.xy[:, 0])
        return order, self.plane.xy[order, 0]

    @property
    def bounds(self) -> Array:
        """The least x and y, then the largest."""
        return np.r_[self.plane.xy.min(axis=0), self.plane.xy.max(axis=0)]

    @staticmethod
    def parts(geometry: Any) -> list[Any]:
        """The single polygons, lines and points of a geometry. An outline that crosses itself is mended."""
        found = []
        for part in shapely.get_parts(geometry):
            if part.geom_type == "Polygon" and not part.is_valid:
                found += [fragment for fragment in Canvas.parts(shapely.make_valid(part)) if fragment.area]
            else:
                found += Canvas.parts(part) if hasattr(part, "geoms") else [part] * (not part.is_empty)
        return found

    @staticmethod
    def outer_area(part: Any) -> float:
        """The area of a polygon with its holes, which orders nested ones; 0 for a line or a point."""
        return shapely.Polygon(part.exterior).area if part.geom_type == "Polygon" else 0

    def spots(self, part: Any, width: float | None = None) -> Array:
        """The rows inside a polygon, or along a line."""
        reach = 0 if part.geom_type == "Polygon" else width / 2 if width else _PEN * self.plane.diameter
        (order, x), (left, top, right, bottom) = self._by_x, np.add(part.bounds, [-reach, -reach, reach, reach])
        near = order[np.searchsorted(x, left) : np.searchsorted(x, right, "right")]
        near = near[(self.plane.xy[near, 1] >= top) & (self.plane.xy[near, 1] <= bottom)]
        # A buffer is quick to test against, but has corners.
        shapely.prepare(area := part.buffer(1.05 * reach) if reach else part)
        near = near[shapely.intersects_xy(area, *self.plane.xy[near].T)]
        if reach:
            near = near[shapely.distance(part, shapely.points(self.plane.xy[near])) <= reach]
        return self.plane.rows[np.sort(near)]

    def votes(self, dots: list[tuple[str, Any]]) -> list[tuple[str, Array]]:
        """For each name, the rows to which more of its small shapes lie nearest than of any other name."""
        if not dots:
            return []
        names, shapes = zip(*dots, strict=True)
        rows = self.plane.nearest(shapely.get_coordinates(shapely.centroid(shapes)), 2 * self.plane.spacing)
        counts = pd.DataFrame({"row": rows, "name": names})[rows >= 0][::-1].groupby(["row", "name"], sort=False).size()
        won = counts.sort_values(ascending=False, kind="stable").reset_index().drop_duplicates("row")
        return [(name, won["row"][won["name"] == name].to_numpy()) for name in dict.fromkeys(names)]

    def cover(self, part: Any) -> float:
        """About the share of a shape that lies on the tissue."""
        if part.geom_type == "Polygon":
            axes = np.linspace(part.bounds[:2], part.bounds[2:], 2 * _PROBES + 1)[1::2].T
            probes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
            probes = np.r_[probes[shapely.intersects_xy(part, *probes.T)], part.representative_point().coords]
        else:
            probes = shapely.get_coordinates(part.segmentize(part.length / _PROBES) if part.length else part)
        return float((self.plane.nearest(probes, 2 * self.plane.spacing) >= 0).mean())
