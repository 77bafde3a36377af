"""Signed distances to the border of a region."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from hkc.core.compute.parallel import n_threads
from hkc.core.space.plane import Plane

if TYPE_CHECKING:
    from hkc._types import Array

#: A hole of fewer spots is a speck.
SPECK = 30


def _components(a: Array, b: Array, n: int) -> Array:
    return connected_components(sparse.csr_matrix((np.ones(len(a), bool), (a, b)), (n, n)), directed=False)[1]


def signed_distances(xy: Array, inside: Array, least: int = 1) -> tuple[Array, int]:
    """Each spot's distance to the border in its own fragment of tissue, negative inside; NaN if that has none.

    The border runs midway between the nearest spot that touches it from the other side, and that spot's own nearest.
    Islands and holes of fewer than `least` spots make no border, and get NaN. Also returns the number of holes that
    make one, though they are mere specks.
    """
    distances, nearest = np.full(len(xy), np.nan), np.zeros(len(xy), int)
    if inside.all() or not inside.any():
        return distances, 0
    a, b = Plane(np.arange(len(xy)), xy).adjacent()
    across = inside[a] != inside[b]
    part = _components(a[~across], b[~across], len(xy))
    a, b, kept = a[across], b[across], (np.bincount(part) >= least)[part]
    fragment = _components(part[a], part[b], part.max() + 1)[part]
    touching = np.unique(np.array([a, b])[:, kept[a] & kept[b]])
    # A further coordinate holds the fragments apart.
    places, bordered = np.c_[xy, fragment * 4 * np.ptp(xy, axis=0).max()], np.isin(fragment, fragment[touching]) & kept
    for side in (inside, ~inside) if len(touching) else ():
        others, own = touching[~side[touching]], side & bordered
        distances[own], found = cKDTree(places[others], balanced_tree=False).query(places[own], workers=n_threads())
        nearest[own] = others[found]
    specks = np.unique(part[~inside & bordered & (np.bincount(part) < SPECK)[part]])
    return np.maximum(distances - distances[nearest] / 2, 1e-30) * np.where(inside, -1, 1), len(specks)
