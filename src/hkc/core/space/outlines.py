"""Regions as polygons, and distances to their borders."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
from contourpy import contour_generator
from scipy import sparse
from scipy.ndimage import find_objects
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from hkc.core.compute.parallel import n_threads
from hkc.core.space.graph import members
from hkc.core.space.neighbours import build_graph
from hkc.core.space.plane import Plane

if TYPE_CHECKING:
    from hkc._types import Array

_MAX_PIXELS = 5000


def trace(plane: Plane, labels: Array) -> dict[int, shapely.MultiPolygon]:
    """The area nearest to the spots of each label, with its holes. `labels` has one entry a row, -1 for none."""
    pieces: dict[int, list[shapely.Polygon]] = {}
    for island in plane.islands():
        for label, shape in _trace_island(island, labels).items():
            pieces.setdefault(label, []).extend(shape.geoms)
    return {label: shapely.MultiPolygon(pieces[label]) for label in sorted(pieces)}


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
            pieces = (np.split(points * step + corner, ends[1:-1]) for points, ends in zip(*filled, strict=True))
            shape = shapely.MultiPolygon([(rings[0], rings[1:]) for rings in pieces]).simplify(pixel * 0.7)
            shapes[label] = shapely.MultiPolygon(list(shapely.get_parts(shape if shape.is_valid else shape.buffer(0))))
    return shapes


def measure_patches(plane: Plane, labels: Array) -> pd.DataFrame:
    """One row a connected piece: its ``label``, size and shape, and the labels that it ``touches``."""
    own, graph = labels[plane.rows], build_graph(plane.xy, np.zeros(len(plane.xy), int))
    patch = connected_components(graph.within_groups(own).to_matrix(), directed=False)[1]
    shapes, edges, rows = (
        trace(replace(plane, rows=np.arange(len(own))), np.where(own < 0, -1, patch)),
        graph.to_matrix(),
        [],
    )
    for number, spots in enumerate(members(patch)):
        if (label := own[spots[0]]) >= 0:
            shape, xy = shapes.get(number, shapely.MultiPolygon()), plane.xy[spots]
            # Each spot is a small square, so that a single row of them has a width.
            low, high = np.linalg.eigvalsh(np.cov(xy.T, bias=True) + np.eye(2) * plane.diameter**2 / 12)
            touches = tuple(np.setdiff1d(own[edges[spots].indices], [label, -1]).tolist())
            rows.append(
                (
                    label,
                    len(spots),
                    shape.area,
                    shape.simplify(plane.diameter * 0.8).length,
                    np.sqrt(high / low),
                    *xy.mean(axis=0),
                    touches,
                )
            )
    return pd.DataFrame(rows, columns=["label", "n_obs", "area", "perimeter", "elongation", "x", "y", "touches"])


def signed_distances(xy: Array, inside: Array) -> Array:
    """Each spot's distance to the border in its own piece of tissue, negative inside; NaN if that has none.

    The border runs midway between the nearest spot that touches it from the other side, and that spot's own nearest.
    """
    distances, nearest = np.full(len(xy), np.nan), np.zeros(len(xy), int)
    if inside.all() or not inside.any():
        return distances
    a, b = pairs = Plane(np.arange(len(xy)), xy).adjacent()
    piece = connected_components(sparse.csr_matrix((np.ones(len(a), bool), (a, b)), (len(xy),) * 2), directed=False)[1]
    touching = np.unique(pairs[:, inside[a] != inside[b]])
    # A further coordinate holds the pieces apart.
    places, bordered = np.c_[xy, piece * 4 * np.ptp(xy, axis=0).max()], np.isin(piece, piece[touching])
    for side in (inside, ~inside) if len(touching) else ():
        others, own = touching[~side[touching]], side & bordered
        distances[own], found = cKDTree(places[others], balanced_tree=False).query(places[own], workers=n_threads())
        nearest[own] = others[found]
    return np.maximum(distances - distances[nearest] / 2, 1e-30) * np.where(inside, -1, 1)
