"""Choose the genes that vary in space."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc.core.expression.normaliser import Chosen
from hkc.core.expression.rows import column_moments, column_sums, neighbour_products, row_totals, select_columns
from hkc.core.expression.spark import MAX_SPARK_SPOTS, adjusted, spark_pvalues, sparkx_pvalues
from hkc.core.expression.values import require_counts
from hkc.core.space.graph import members

if TYPE_CHECKING:
    from collections.abc import Sequence

    from scipy import sparse

    from hkc._types import Array
    from hkc.core.expression.normaliser import Normaliser
    from hkc.core.expression.recipe import Recipe
    from hkc.core.space.graph import Graph, Layout


class Signal(NamedTuple):
    """Moran's I of each gene, and whether all together are smoother than on shuffled positions."""

    morans_i: Array
    spatial: bool


def spatial_signal(values: sparse.csr_matrix, graph: Graph) -> Signal:
    """Each spot's weights sum to 1, and a constant gene has an I of 0."""
    if not graph.has_edges:
        return Signal(np.zeros(values.shape[1]), False)
    weights = graph.mean_operator()
    given, received = np.asarray(weights.sum(axis=1)).ravel(), np.asarray(weights.sum(axis=0)).ravel()
    sums, products = column_sums(values, given + received), neighbour_products(values, weights)
    (mean, variance), total = sums.moments, given.sum(dtype=np.float64)
    covariance = products.by_gene - mean * sums.weighted + mean**2 * total
    along = row_totals(values, mean)
    centred = products.by_spot - weights @ along + given * (mean @ mean - along)
    # Each edge is in the sum twice.
    spatial = bool(centred.mean() * np.sqrt(len(centred) / 2) > 4 * centred.std())
    return Signal(np.divide(covariance, variance * total, out=np.zeros_like(mean), where=variance > 0), spatial)


def _mean_signal(values: sparse.csr_matrix, layout: Layout) -> Signal:
    """Each batch has one vote, so a gene that marks regions in one patient alone ranks low."""
    found = [spatial_signal(values[rows], layout.graph.subgraph(rows)) for rows in members(layout.batches) if len(rows)]
    return Signal(np.mean([own.morans_i for own in found], axis=0), any(own.spatial for own in found))


def top(scores: Array, candidates: Array, n: int) -> Array:
    """The `n` candidates with the highest scores, in the matrix's order."""
    return np.sort(candidates[np.argsort(-scores, kind="stable")[:n]])


def first_possible(methods: Sequence[str], layout: Layout) -> str:
    """The first way to choose genes that these spots allow."""
    possible = {"moran": layout.graph.has_edges, "spark": np.bincount(layout.sections).max() <= MAX_SPARK_SPOTS}
    return next(method for method in methods if possible.get(method, True))


class Choice(NamedTuple):
    """Some genes, and False if the data showed no spatial signal to choose by."""

    genes: Array
    spatial: bool = True


def choose_genes(
    sample: sparse.csr_matrix, logged: Normaliser, totals: Array, layout: Layout, recipe: Recipe
) -> Choice:
    """At most `n` of the genes of `logged`, judged on the decoded `sample`."""
    candidates, method, n = logged.genes, recipe.gene_selection, int(recipe.n_top_genes or 0)
    if method in ("moran", "variance"):
        values = logged(Chosen(select_columns(sample, candidates), totals))
        signal = _mean_signal(values, layout) if recipe.within_batches else spatial_signal(values, layout.graph)
        # The smoothest of many flat genes would look like tissue.
        scores = signal.morans_i if method == "moran" and signal.spatial else column_moments(values).variance
        return Choice(top(scores, candidates, n), signal.spatial)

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
    return Choice(top(-pvalues, candidates, min(n, max(int((adjusted(pvalues) <= 0.05).sum()), 50))))
