"""Hints from lists of marker genes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core.compute.arrays import spreads
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.graph import Graph

#: The share of each name's spots that become its hints.
SUREST = 0.4
#: The least WL steps on the scores.
POOLING = 2


def marker_hints(scores: Array, graph: Graph, n_hops: int) -> Array:
    """For each spot, the name whose markers clearly lead there, or -1. `scores` has one column a name.

    Every name gets some spots. One that were dropped would leave its tissue to the others.
    """
    pooled = smooth(scores.astype(np.float32), graph, max(n_hops, POOLING))
    pooled = (pooled - pooled.mean(axis=0)) / np.maximum(spreads(pooled), 1e-9)
    hints, ranked = np.full(len(pooled), -1), np.sort(pooled, axis=1)
    rival = ranked[:, -2] if pooled.shape[1] > 1 else np.zeros(len(pooled))
    for name in np.argsort(-np.bincount(pooled.argmax(axis=1), minlength=pooled.shape[1]), kind="stable"):
        lead = pooled[:, name] - np.where(pooled[:, name] == ranked[:, -1], rival, ranked[:, -1])
        hints[np.argsort(-lead, kind="stable")[: max(int(SUREST * (lead > 0).sum()), 1)]] = name
    return hints
