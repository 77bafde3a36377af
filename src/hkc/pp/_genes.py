"""Choose the genes that vary in space."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ._expression import column_moments
from ._loops import lagged_products

if TYPE_CHECKING:
    from scipy import sparse

    from .._types import Array
    from ..core.graph import Graph


def neighbour_products(values: sparse.csr_matrix, mean_operator: sparse.csr_matrix) -> tuple[Array, Array]:
    """Each value times the mean of its neighbours' values, summed by gene and by spot."""
    rows, edges = ((m.indptr.astype(np.int64), m.indices.astype(np.int32), m.data) for m in (values, mean_operator))
    return lagged_products(rows, edges, values.shape[1])


def morans_i(values: sparse.csr_matrix, graph: Graph) -> Array:
    """Moran's I of each column, with each spot's weights summing to 1; 0 if it is constant."""
    weights = graph.mean_operator()
    mean, variance = column_moments(values)
    given, received = np.asarray(weights.sum(axis=1)).ravel(), np.asarray(weights.sum(axis=0)).ravel()
    total = given.sum(dtype=np.float64)
    covariance = (
        neighbour_products(values, weights)[0] - mean * (values.T @ (given + received).astype(float)) + mean**2 * total
    )
    return np.divide(covariance, variance * total, out=np.zeros_like(mean), where=variance > 0)


def top(scores: Array, candidates: Array, n: int) -> Array:
    """The `n` candidates with the highest scores, in the matrix's order."""
    return np.sort(candidates[np.argsort(-scores, kind="stable")[:n]])
