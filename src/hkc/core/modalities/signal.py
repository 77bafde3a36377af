"""Reduce a modality to the directions in which neighbouring spots agree."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core.compute.arrays import scatter, spreads
from hkc.core.compute.parallel import thread_map
from hkc.core.expression.pca import Centred, principal_axes
from hkc.core.space.autocorrelation import chance_moran, lagged_covariance, whitener

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.modalities.kinds import Modality
    from hkc.core.space.graph import Graph

SAMPLE_SIZE = 20_000
_COMPONENTS = 32
#: The ridge that keeps a direction with hardly any variance from counting, as a share of the mean variance.
RIDGE = 0.3


def components(modality: Modality, rng: np.random.Generator) -> Array:
    """The principal components of the spots that have it. They are blind to positions, so noise stays noise."""
    present = modality.present
    size = min(SAMPLE_SIZE, 10_000_000 // len(modality.columns), len(present))
    values = modality.prepared(np.sort(rng.choice(present, size, replace=False)))
    mean = values.mean(axis=0, dtype=np.float64).astype(np.float32)
    if not (spread := spreads(values := values - mean)).any():
        return np.zeros((len(present), 1), np.float32)
    scale = np.where(spread > 0, spread, 1) if modality.kind.measured else np.ones(len(spread), np.float32)
    loadings, sizes = principal_axes(Centred(values / scale, 0 * mean), np.ones(len(mean)), _COMPONENTS, rng)
    loadings = (loadings / scale[:, None] / sizes[0]).astype(np.float32)
    return np.vstack(thread_map(lambda spots: (modality.prepared(spots) - mean) @ loadings, modality.parts(present)))


def spatial_axes(values: Array, graph: Graph) -> Array:
    """The directions that are smoother than chance allows, the smoothest first and with unit variance."""
    centred = values - values.mean(axis=0)
    if not (covariance := scatter(centred) / len(values)).any():
        return np.zeros((values.shape[1], 0), np.float32)
    if not graph.has_edges:
        return np.eye(values.shape[1], dtype=np.float32)
    whiten = whitener(covariance, RIDGE)
    axes = whiten @ np.linalg.eigh(whiten.T @ (lagged := lagged_covariance(centred, graph)) @ whiten)[1][:, ::-1]
    variances, n_edges = ((covariance @ axes) * axes).sum(axis=0), len(graph.indices)
    moran = ((lagged @ axes) * axes).sum(axis=0) / np.maximum(variances, 1e-6)
    real = moran > 1.25 * chance_moran(values.shape[1], n_edges) + chance_moran(2, n_edges)
    return (axes[:, real] / np.sqrt(variances[real].max(initial=0))).astype(np.float32)


def signal(values: Array, graph: Graph) -> Array:
    """Each column's Moran's I: the share of its variance that is spatial. Without a graph all of it counts."""
    centred = values - values.mean(axis=0)
    if not graph.has_edges:
        return (spreads(centred) > 0).astype(float)
    return np.diag(lagged_covariance(centred / np.maximum(spreads(centred), 1e-30), graph)).clip(0)
