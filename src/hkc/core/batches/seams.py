"""Fields that touch, with values that run on across the seam, show that there is nothing to correct."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from hkc.core.compute.arrays import take_rows
from hkc.core.space.graph import Graph, group_sums, members

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.layout import Layout

_MIN_PAIRS, _MAX_PAIRS = 8, 40_000
#: The squared step across seams, in units of noise, that anatomy explains.
_TOLERATED = 0.5


def join_continuous(values: Any, layout: Layout, batches: Array, whiten: Array) -> Array:
    """`batches`, with those that lie side by side made one unless their seams show."""
    if layout.xy is None or len(pairs := _seam_pairs(layout.xy, layout.graph, batches)) < _MIN_PAIRS:
        return batches
    k = int(batches.max()) + 1
    codes, seam, sizes = np.unique(batches[pairs].astype(np.int64) @ [k, 1], return_inverse=True, return_counts=True)
    steps = (take_rows(values, pairs[:, 0]) - take_rows(values, pairs[:, 1])) @ whiten
    noise = _noise_of(steps, seam, sizes)
    excess, long = (
        ((group_sums(steps, seam, len(codes)) / sizes[:, None]) ** 2).sum(axis=1) - noise / sizes,
        sizes >= _MIN_PAIRS,
    )
    if not long.any() or np.median(excess[long] - noise / sizes[long] / 2) > _TOLERATED:
        return batches
    smooth_seams = codes[long & (excess < 4 * _TOLERATED + 2 * noise / sizes)]
    links = sparse.coo_matrix((np.ones(len(smooth_seams)), np.divmod(smooth_seams, k)), (k, k))
    return connected_components(links, directed=False)[1][batches]


def _noise_of(steps: Array, seam: Array, sizes: Array) -> float:
    rest = steps - (group_sums(steps, seam, len(sizes)) / sizes[:, None])[seam]
    return float((rest**2).sum() / max(len(steps) - len(sizes), 1))


def _seam_pairs(xy: Array, graph: Graph, batches: Array) -> Array:
    """Adjacent spots of two batches, the lower batch first. None if the batches lie on top of each other."""
    rows = members(batches)
    low, high = (np.array([end(xy[own], axis=0) for own in rows]) for end in (np.min, np.max))
    linked = np.flatnonzero(graph.degrees)[:: max(1, len(xy) // 2000)]
    if (
        not len(linked)
        or (high - low)[:, :2].prod(axis=1).sum() > 1.4 * (high.max(axis=0) - low.min(axis=0))[:2].prod()
    ):
        return np.empty((0, 2), int)
    reach = 1.3 * np.median(np.linalg.norm(xy[linked] - xy[graph.indices[graph.indptr[linked]]], axis=1))
    rim = np.concatenate(
        [
            own[(np.minimum(xy[own] - a, b - xy[own])[:, :2] < reach).any(axis=1)]
            for own, a, b in zip(rows, low, high, strict=True)
        ]
    )
    pairs = rim[cKDTree(xy[rim]).query_pairs(reach, output_type="ndarray")]
    pairs = np.take_along_axis(pairs, batches[pairs].argsort(axis=1), axis=1)
    pairs = pairs[batches[pairs[:, 0]] != batches[pairs[:, 1]]]
    for side in (0, 1):  # each spot once, so that the steps are independent
        pairs = pairs[np.unique(pairs[:, side], return_index=True)[1]]
    return pairs[:: 1 + len(pairs) // _MAX_PAIRS]
