"""Choose the genes that vary in space."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc.core.expression._loops import lagged_products
from hkc.core.expression.matrix import column_moments, row_totals
from hkc.core.expression.spark import MAX_SPARK_SPOTS, spark_pvalues
from hkc.core.expression.sparkx import adjusted, sparkx_pvalues
from hkc.core.expression.values import require_counts

if TYPE_CHECKING:
    from collections.abc import Sequence

    from scipy import sparse

    from hkc._types import Array
    from hkc.core.expression.normaliser import Normaliser
    from hkc.core.space.graph import Graph
    from hkc.core.space.layout import Layout


class Products(NamedTuple):
    """Sums over the spots for each gene, and over the genes for each spot."""

    by_gene: Array
    by_spot: Array


def neighbour_products(values: sparse.csr_matrix, mean_operator: sparse.csr_matrix) -> Products:
    """Each value times the mean of its neighbours' values, summed by gene and by spot."""
    rows, edges = ((m.indptr.astype(np.int64), m.indices.astype(np.int32), m.data) for m in (values, mean_operator))
    return Products(*lagged_products(rows, edges, values.shape[1]))


def morans_i(values: sparse.csr_matrix, graph: Graph) -> Array:
    """Moran's I of each column, with each spot's weights summing to 1; 0 if it is constant."""
    weights = graph.mean_operator()
    mean, variance = column_moments(values)
    given, received = np.asarray(weights.sum(axis=1)).ravel(), np.asarray(weights.sum(axis=0)).ravel()
    total = given.sum(dtype=np.float64)
    covariance = (
        neighbour_products(values, weights).by_gene
        - mean * (values.T @ (given + received).astype(float))
        + mean**2 * total
    )
    return np.divide(covariance, variance * total, out=np.zeros_like(mean), where=variance > 0)


def top(scores: Array, candidates: Array, n: int) -> Array:
    """The `n` candidates with the highest scores, in the matrix's order."""
    return np.sort(candidates[np.argsort(-scores, kind="stable")[:n]])


def first_possible(methods: Sequence[str], layout: Layout) -> str:
    """The first way to choose genes that these spots allow."""
    possible = {"moran": layout.graph.has_edges, "spark": np.bincount(layout.sections).max() <= MAX_SPARK_SPOTS}
    return next(method for method in methods if possible.get(method, True))


def choose_genes(
    sample: sparse.csr_matrix, logged: Normaliser, totals: Array, layout: Layout, method: str, n: int
) -> Array:
    """At most `n` of the genes of `logged`, judged on the decoded `sample`."""
    candidates = logged.genes
    if method in ("moran", "variance"):
        if len(candidates) <= n:
            return candidates
        values = logged.of_decoded(sample, totals)
        spatial = method == "moran" and layout.graph.has_edges
        return top(morans_i(values, layout.graph) if spatial else column_moments(values).variance, candidates, n)

    if layout.xy is None:
        raise KeyError(f"gene_selection={method!r} needs spatial coordinates. Pass `spatial_key`.")
    require_counts(logged.values, method.upper())
    pvalues = np.ones(len(candidates))
    for section in np.unique(layout.sections):
        rows = np.flatnonzero(layout.sections == section)
        counts = sample[rows][:, candidates]
        if method == "spark":
            pvalues = np.fmin(pvalues, spark_pvalues(counts, layout.xy[rows], row_totals(sample[rows])))
        else:
            pvalues = np.fmin(pvalues, sparkx_pvalues(counts, layout.xy[rows]))
    # The significant genes, but never so few that the components run out.
    return top(-pvalues, candidates, min(n, max(int((adjusted(pvalues) <= 0.05).sum()), 50)))
