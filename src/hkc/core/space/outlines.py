"""Regions as polygons."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import shapely
from contourpy import contour_generator
from scipy.ndimage import find_objects

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.plane import Plane

_MAX_PIXELS = 5000


def trace(plane: Plane, labels: Array) -> dict[int, shapely.MultiPolygon]:
    """The area nearest to the spots of each label, with its holes. `labels` has one entry a row, -1 for none."""
    parts: dict[int, list[shapely.Polygon]] = {}
    for island in plane.islands():
        for label, shape in _trace_island(island, labels).items():
            parts.setdefault(label, []).extend(shape.geoms)
    return {label: shapely.MultiPolygon(parts[label]) for label in sorted(parts)}


def _trace_island(plane: Plane, labels: Array) -> dict[int, shapely.MultiPolygon]:
    pixel = max(plane.diameter / np.clip(3000 / np.sqrt(len(plane.rows)), 3, 8), plane.size.max() / _MAX_PIXELS)
    grid = plane.tissue(pixel)
    picture, step = np.where(grid < 0, 0, labels[grid] + 1), plane.size / grid.shape[::-1]
    shapes = {}
    for label, box in enumerate(find_objects(picture)):
        if box is not None:
            corner = np.take(plane.extent, [0, 3]) + (np.array([box[1].start, box[0].start]) - 0.5) * step
            # Just above a half, so that pixels which meet at a corner stay apart.
            filled = contour_generator(
                z=np.pad(picture[box] == label + 1, 1).astype(float), fill_type="OuterOffset"
            ).filled(0.501, 2)
            parts = (np.split(points * step + corner, ends[1:-1]) for points, ends in zip(*filled, strict=True))
            shape = shapely.MultiPolygon([(rings[0], rings[1:]) for rings in parts]).simplify(pixel * 0.7)
            shapes[label] = shapely.MultiPolygon(list(shapely.get_parts(shape if shape.is_valid else shape.buffer(0))))
    return shapes
