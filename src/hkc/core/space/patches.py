"""Single structures: the patches of each region, and their shapes."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from hkc.core.space.graph import members
from hkc.core.space.neighbours import build_graph
from hkc.core.space.outlines import trace
from hkc.core.space.strokes import Canvas

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.graph import Graph
    from hkc.core.space.plane import Plane


#: Two bodies are apart if the neck between them is thinner than this share of the thinner one.
NECK = 0.9
#: A body is at least this many spots deep. Anything thinner is a ragged edge.
LEAST_DEPTH = 1.5
_MAX_PIXELS = 2000


def _graph(plane: Plane) -> Graph:
    return build_graph(plane.xy, np.zeros(len(plane.xy), int))


def _numbered(plane: Plane) -> Plane:
    return replace(plane, rows=np.arange(len(plane.rows)))


def find_patches(plane: Plane, labels: Array, *, split: bool, fill: bool, least: int) -> Array:
    """Each spot's patch, or -1. `labels` has one entry a spot of the plane, and -1 for none."""
    plane = _numbered(plane)
    patches = connected_components(_graph(plane).within_groups(labels).to_matrix(), directed=False)[1]
    patches = _without_specks(np.where(labels >= 0, patches, -1), least)
    for island in plane.islands() if split else ():
        _part_bodies(island, patches)
    patches = _without_specks(patches, least)
    if fill:
        canvas, filled = Canvas(plane), patches.copy()
        outer = {patch: shapely.Polygon(shape.exterior) for patch, shape in outlines(plane, patches).items()}
        for patch in sorted(outer, key=lambda patch: -outer[patch].area):
            within = canvas.spots(outer[patch])
            filled[within[patches[within] < 0]] = patch
        patches = filled
    return patches


def _without_specks(patches: Array, least: int) -> Array:
    kept = np.bincount(patches + 1) >= least
    kept[0] = False
    return np.where(kept, np.cumsum(kept) - 1, -1)[patches + 1]


def _part_bodies(plane: Plane, patches: Array) -> None:
    """Cut each patch at its necks, in place, by a watershed on the depth within it. Hollows count as inside."""
    from skimage.morphology import reconstruction
    from skimage.segmentation import watershed

    grid = plane.tissue(pixel := max(plane.diameter / 2, plane.size.max() / _MAX_PIXELS))
    picture, count = np.where(grid < 0, 0, patches[grid] + 1), patches.max() + 1
    x, y = ((plane.xy - np.take(plane.extent, [0, 3])) / plane.size * grid.shape[::-1]).astype(int).T
    spots, least = members(patches[plane.rows] + 1), LEAST_DEPTH * plane.diameter / pixel
    for number, box in enumerate(ndimage.find_objects(picture), 1):
        if box is None or len(own := spots[number]) < 2 * LEAST_DEPTH**2:
            continue
        body = ndimage.binary_fill_holes(np.pad(picture[box] == number, 1))
        depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(body), plane.diameter / pixel)
        # A top is its own body if lowering it to the share of a neck lets nothing higher flood it.
        flooded = reconstruction(NECK * depth, depth)
        tops, n = ndimage.label((flooded <= NECK * depth) & (depth >= least), np.ones((3, 3)))
        if n > 1:
            basins = watershed(-depth, tops)
            found = basins[
                (y[own] - box[0].start + 1).clip(0, len(body) - 1),
                (x[own] - box[1].start + 1).clip(0, body.shape[1] - 1),
            ]
            patches[plane.rows[own]], count = count + found, count + n + 1


def outlines(plane: Plane, patches: Array, *, fill: bool = False) -> dict[int, shapely.Polygon]:
    """One polygon a patch. `patches` has one entry a row. With `fill`, only other patches leave holes."""
    traced, shapes = trace(plane, patches), {}
    for patch, own in enumerate(members(patches[plane.rows] + 1)[1:]):
        if len(own):
            shapely.prepare(shape := traced.get(patch, shapely.MultiPolygon()))
            # A spot may share its pixel with another, or be cut off with a corner.
            if len(left := plane.xy[own][~shapely.contains_xy(shape, *plane.xy[own].T)]):
                shape = shape | shapely.multipoints(left).buffer(plane.diameter / 10, quad_segs=1)
            shapes[patch] = _bridged(shape, plane.diameter / 200)
    if fill:
        canvas = Canvas(plane)
        for patch, shape in shapes.items():
            held = (patches[canvas.spots(shapely.Polygon(ring))] for ring in shape.interiors)
            holes = [ring for ring, own in zip(shape.interiors, held, strict=True) if (own >= 0).any()]
            shapes[patch] = shapely.Polygon(shape.exterior, holes)
    return shapes


def _bridged(shape: shapely.MultiPolygon, width: float) -> shapely.Polygon:
    """Neighbours in the graph need not share an edge of their areas. A hair's breadth joins such parts."""
    parts = shapely.get_parts(shape)
    if len(parts) == 1:
        return parts[0]
    parts = parts[np.argsort(-shapely.area(parts))]
    points, owners = shapely.get_coordinates(parts, return_index=True)
    main, bridges = cKDTree(points[owners == 0]), []
    for own in members(owners)[1:]:
        distances, found = main.query(points[own])
        ends = [points[own[best := distances.argmin()]], main.data[found[best]]]
        bridges.append(shapely.LineString(ends).buffer(width, quad_segs=1))
    return max(shapely.get_parts(shapely.union_all([*parts, *bridges])), key=shapely.area)


def measure(plane: Plane, patches: Array, labels: Array, *, fill: bool) -> pd.DataFrame:
    """One row a patch, with its size and shape, its ``outline``, and the `labels` that it ``touches``."""
    own, edges, rows = patches[plane.rows], _graph(plane).to_matrix(), {}
    shapes = outlines(plane, patches, fill=fill)
    for patch, spots in enumerate(members(own + 1)[1:]):
        if len(spots):
            xy, smooth = plane.xy[spots], shapes[patch].simplify(plane.diameter * 0.8)
            # Each spot is a small square, so that a single row of them has a width.
            low, high = np.linalg.eigvalsh(np.cov(xy.T, bias=True) + np.eye(2) * plane.diameter**2 / 12)
            touched = np.setdiff1d(labels[plane.rows[edges[spots].indices]], np.r_[-1, labels[plane.rows[spots]]])
            roundness = 4 * np.pi * shapely.Polygon(smooth.exterior).area / smooth.exterior.length**2
            size = len(spots), shapes[patch].area, smooth.length
            rows[patch] = (
                *size,
                np.sqrt(high / low),
                *xy.mean(axis=0),
                tuple(touched.tolist()),
                roundness,
                shapes[patch],
            )
    columns = ["n_obs", "area", "perimeter", "elongation", "x", "y", "touches", "roundness", "outline"]
    return pd.DataFrame(list(rows.values()), list(rows), columns)


def nearest_patches(shapes: Array, groups: Array, wanted: Array, step: float) -> tuple[Array, Array]:
    """For each polygon, the nearest of the `wanted` ones that is of another group, or -1, and its distance."""
    points, owners = shapely.get_coordinates(shapely.segmentize(shapes, step), return_index=True)
    nearest, distances = np.full(len(shapes), -1), np.full(len(shapes), np.nan)
    for group in np.unique(groups):
        ours, theirs = groups[owners] == group, ((groups != group) & wanted)[owners]
        if theirs.any():
            away, found = cKDTree(points[theirs], balanced_tree=False).query(points[ours])
            best = pd.Series(away).groupby(owners[ours]).idxmin()
            # Outlines that share an edge have their corners in different places along it.
            nearest[best.index], distances[best.index] = owners[theirs][found[best]], away[best] * (away[best] > step)
    return nearest, distances
