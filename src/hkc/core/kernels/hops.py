"""Choose the depth of the WL embedding from the data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hkc.core.kernels.fitted import z_scored
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.graph import Graph

BASE_HOPS = 4
MAX_AUTO_HOPS = 32
#: Spots with less noise than this, in units of the spatial signal, can stand alone.
RELIABLE = 0.5


def choose_hops(attributes: Array, graph: Graph, bases: list[Array]) -> int:
    """Pool over as many hops as the noise needs, unless pooling blurs reliable spots."""
    if not graph.has_edges:
        return 0
    views = [(attributes @ z_scored(basis, attributes)).astype(np.float32) for basis in bases]
    noise = float(np.mean([noise_to_signal(view, graph) for view in views]))
    both = np.hstack(views)
    if noise < RELIABLE and predictability(both, graph, 1) > predictability(both, graph, BASE_HOPS):
        return 1
    return round(min(BASE_HOPS * max(noise, 1), MAX_AUTO_HOPS))


def noise_to_signal(components: Array, graph: Graph) -> float:
    """``(1 - I) / I``, for the mean Moran's I of the three smoothest directions."""
    linked = np.diff(graph.indptr) > 0
    lagged = components[linked].T @ smooth(components, graph, 1, share=1.0)[linked]
    variances, axes = np.linalg.eigh(components[linked].T.astype(np.float64) @ components[linked])
    kept = variances > 1e-6 * variances[-1]
    if not kept.any():
        return 1.0
    whiten = axes[:, kept] / np.sqrt(variances[kept])
    moran = np.linalg.eigvalsh(whiten.T @ (lagged + lagged.T) / 2 @ whiten)[-3:].mean()
    return float((1 - moran) / max(moran, 1e-3))


def predictability(components: Array, graph: Graph, hops: int) -> float:
    """Summed R² of predicting each spot from WL level `hops`, with its own part left out."""
    step = (graph.mean_operator() + sparse.identity(len(graph), dtype=np.float32, format="csr")) / 2
    linked = np.flatnonzero(np.diff(graph.indptr) > 0)[:: max(1, len(graph.indices) // 50_000)]
    outward = inward = sparse.identity(len(graph), dtype=np.float32, format="csr")[linked]
    for _ in range(hops // 2):
        outward = outward @ step
    for _ in range(hops - hops // 2):
        inward = inward @ step.T
    own = np.asarray(outward.multiply(inward).sum(axis=1))
    actual = components[linked]
    predicted = (smooth(components, graph, hops)[linked] - own * actual) / (1 - own)
    actual, predicted = actual - actual.mean(axis=0), predicted - predicted.mean(axis=0)
    covariance = np.maximum((actual * predicted).sum(axis=0), 0)
    return float((covariance**2 / ((actual**2).sum(axis=0) * (predicted**2).sum(axis=0) + 1e-30)).sum())
