"""How much of some components is spatial signal, and how many hops the rest calls for."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hkc.core import constants
from hkc.core.compute.arrays import column_means, scatter, spreads
from hkc.core.compute.parallel import thread_map
from hkc.core.space.wl import neighbour_means, smooth

if TYPE_CHECKING:
    from collections.abc import Sequence

    from hkc._types import Array
    from hkc.core.space.graph import Graph


def choose_hops(views: Sequence[Array], graph: Graph, weights: Array | float = 1) -> int:
    """Take as many hops as the noise needs, unless smoothing blurs reliable spots. `weights` are the columns'."""
    if not graph.has_edges:
        return 0
    views = [view / np.maximum(spreads(view), 1e-30) for view in views]
    values = np.hstack(views)
    # A wide graph cannot show what the adjacent spots alone would predict.
    if graph.pace == 1 and _mean(_explained(values, neighbour_means(values, graph)), weights) > constants.RELIABLE:
        alone, smoothed = thread_map(partial(predictability, values, graph), (1, constants.HOPS[0]))
        if _mean(alone - smoothed, weights) > 0:
            return 1
    moran = max(np.mean(thread_map(lambda view: spectrum(view, graph)[:3].mean(), views)), 1e-3)
    return round(np.clip(constants.HOPS_PER_NOISE * float((1 - moran) / moran), *constants.HOPS))


def _mean(values: Array, weights: Array | float) -> float:
    return float(np.average(values, weights=np.broadcast_to(weights, values.shape) + 1e-30))


def lagged_covariance(centred: Array, graph: Graph) -> Array:
    """The covariance of spots with their neighbours: the part of the covariance that is spatial."""
    means, linked = neighbour_means(centred, graph), graph.degrees > 0
    lagged = (centred.T @ (means if linked.all() else means * linked[:, None])).astype(np.float64)
    return (lagged + lagged.T) / (2 * max(linked.sum(), 1))


def whitener(covariance: Array, shrinkage: float = 0) -> Array:
    """The matrix that gives unit covariance, less the directions without variance."""
    variances, axes = np.linalg.eigh(covariance)
    variances = variances + shrinkage * variances.mean()
    kept = variances > 1e-6 * max(variances[-1], 0)
    return axes[:, kept] / np.sqrt(variances[kept])


def spectrum(centred: Array, graph: Graph) -> Array:
    """Moran's I of the smoothest direction, of the smoothest beside that, and so on."""
    whiten = whitener(scatter(centred) / len(centred))
    return (
        np.linalg.eigvalsh(whiten.T @ lagged_covariance(centred, graph) @ whiten)[::-1] if whiten.size else np.zeros(1)
    )


def chance_moran(width: int, n_edges: int) -> float:
    """About the largest Moran's I that any direction of `width` columns reaches on shuffled positions.

    It is the edge of the spectrum of a random symmetric matrix. `n_edges` counts both directions.
    """
    return 2 * np.sqrt(width / max(n_edges, 1))


def is_spatial(views: Sequence[Array], graph: Graph) -> bool:
    """Whether any view is smoother than chance allows."""
    n_edges = len(graph.indices)
    return any(
        spectrum(view, graph)[0] > 1.25 * chance_moran(view.shape[1], n_edges) + chance_moran(2, n_edges)
        for view in views
    )


def predictability(components: Array, graph: Graph, hops: int) -> Array:
    """Each column's R² of predicting a spot from WL level `hops`, with its own part left out."""
    step = graph.mean_operator() * (graph.pace / 2) + sparse.identity(len(graph), np.float32, "csr") * (
        1 - graph.pace / 2
    )
    linked = np.flatnonzero(np.diff(graph.indptr) > 0)[
        :: max(1, len(graph.indices) // 50_000, len(graph.indices) // len(graph) // 4)
    ]
    outward = inward = sparse.identity(len(graph), dtype=np.float32, format="csr")[linked]
    for _ in range(hops // 2):
        outward = outward @ step
    for _ in range(hops - hops // 2):
        inward = inward @ step.T
    own = np.asarray(outward.multiply(inward).sum(axis=1))
    actual = np.take(components, linked, axis=0)
    predicted = (np.take(smooth(components, graph, hops), linked, axis=0) - own * actual) / (1 - own)
    return _explained(actual, predicted)


def _explained(actual: Array, predicted: Array) -> Array:
    actual, predicted = actual - column_means(actual), predicted - column_means(predicted)
    covariance = np.maximum(column_means(actual * predicted), 0)
    return covariance**2 / (column_means(actual**2) * column_means(predicted**2) + 1e-30)
