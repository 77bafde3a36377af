"""Choose the numbers of hops and of regions from the data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from .fitted import FittedKernel, lane_dimensions, z_scored
from .mixture import Moments, fit_mixtures, random_cells
from .parallel import thread_map
from .wl import smooth

if TYPE_CHECKING:
    from .._types import Array
    from .graph import Graph

BASE_HOPS = 4
MAX_AUTO_HOPS = 32
#: Spots with less noise than this, in units of the spatial signal, can stand alone.
RELIABLE = 0.5
CANDIDATES = (2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16, 20)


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


def information(attributes: Array, cells: Array) -> Array:
    """For each partition, the nats a point by which its cells narrow a Gaussian of the attributes."""
    n, d = attributes.shape
    moments = Moments(attributes, np.full(cells.shape[1], d), cells.max() + 1).update(cells)
    ridge = 1e-3 * np.eye(d)
    gain = np.linalg.slogdet(moments.scatter / n + ridge)[1] - np.linalg.slogdet(moments.covariance() + ridge)[1]
    # As Akaike's correction: each further mean explains d / n by chance.
    return gain / 2 - ((moments.sizes > 0).sum(axis=1) - 1) * d / n


def weigh_region_counts(
    levels: dict[int, Array], graph: Graph, kernel: FittedKernel, rng: np.random.Generator
) -> dict[str, Array]:
    """The evidence for each number of regions; the highest ``score`` wins.

    The score is the information's height above the straight line from one region to the most,
    so it peaks where a further region starts to add less than the average one.
    """
    basis = kernel.scaled_bases(levels[0])[0].astype(np.float32)
    points = levels[kernel.fitted_levels[0]] @ basis
    own = levels[0] @ z_scored(basis, levels[0]).astype(np.float32)
    dimensions = lane_dimensions(basis.shape[1], 16)
    counts = [k for k in CANDIDATES if 2 * k <= len(points)]

    def explained(job: tuple[int, np.random.Generator]) -> float:
        start = random_cells(points, dimensions, np.full(len(dimensions), job[0]), job[1])
        moments = fit_mixtures(points, graph, dimensions, start, steps=12, smoothing=kernel.smoothing)
        return float(np.sort(information(own, moments.cells))[len(dimensions) // 2 :].mean())

    jobs = list(zip(counts, rng.spawn(len(counts)), strict=True))
    k, gain = np.array([1, *counts]), np.array([0, *thread_map(explained, jobs, "counting regions")])
    return {"n_clusters": k, "information": gain, "score": gain / max(gain.max(), 1e-9) - (k - 1) / max(k[-1] - 1, 1)}
