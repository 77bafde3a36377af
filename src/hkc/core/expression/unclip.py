"""Restore counts from scaled logarithms that ``scanpy.pp.scale(max_value=...)`` has clipped.

A clipped value gives only a least count. The rest follows as in a crossword: each gene's stored
mean is the sum of its column, and each spot's normalised counts have one total.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hkc.core.compute.parallel import blocks
from hkc.core.expression import _loops
from hkc.core.expression.matrix import Expression
from hkc.core.expression.rows import row_totals

if TYPE_CHECKING:
    from hkc._types import Array


def unclipped(source: Expression) -> Expression:
    """`source` as counts if it holds clipped values that can be restored, else as it is."""
    matrix, scaling = source.matrix, source.scaling
    if scaling is None or not isinstance(matrix, np.ndarray) or not (top := matrix.max()) > 0 or matrix.min() >= 0:
        return source
    rows, genes = np.nonzero(matrix >= top)
    if len(rows) < 2 or not np.isfinite(top):
        return source

    def linear(block: slice) -> sparse.csr_matrix:
        logged = np.where(np.abs(matrix[block]) < top, matrix[block] * scaling.std + scaling.mean, 0)
        return sparse.csr_matrix(np.expm1(np.where(logged > 1e-4, logged.clip(max=40), 0)).astype(np.float32))

    counts = sparse.vstack([linear(block) for block in blocks(len(matrix), 1 + 2**22 // matrix.shape[1])], "csr")
    before = row_totals(counts)
    if _loops.restore_counts(counts.indptr, counts.data) < 0.9 * np.count_nonzero(before):
        return source
    # What one count is worth in each spot.
    units = np.divide(before, row_totals(counts), out=np.ones(len(before)), where=before > 0)
    least = np.ceil(np.expm1(top * scaling.std[genes] + scaling.mean[genes]) / units[rows] - 1e-3)
    found = _fill(counts, units, scaling.mean * len(matrix), rows, genes, least)
    return Expression(
        counts + sparse.csr_matrix((found.astype(np.float32), (rows, genes)), counts.shape), source.rows, source.place
    )


def _fill(known: sparse.csr_matrix, units: Array, sums: Array, rows: Array, genes: Array, least: Array) -> Array:
    """The counts at (`rows`, `genes`). A sum settles its entries if they fill it, or if only one is open."""
    (n, width), counts, unsettled = known.shape, least.copy(), np.ones(len(least), bool)
    sums = sums - np.bincount(known.indices, np.log1p(known.data * np.repeat(units, np.diff(known.indptr))), width)
    totals = row_totals(known) + np.bincount(rows, counts, n)
    target = (totals * units).max()
    # Spots or genes that were dropped after scaling spoil the sums.
    rows_hold = np.mean(target / units - totals < 0.5) > 0.02
    genes_hold = np.mean(np.abs(sums - np.bincount(genes, np.log1p(counts * units[rows]), width)) < 0.01) > 0.3

    def row_gaps() -> Array:
        return (target / units - row_totals(known) - np.bincount(rows, counts, n))[rows]

    def gene_gaps() -> Array:
        logged = np.log1p(counts * units[rows])
        return np.expm1(logged + (sums - np.bincount(genes, logged, width))[genes].clip(max=20)) / units[rows] - counts

    for _ in range(20):
        for groups, gaps_of, holds in ((genes, gene_gaps, genes_hold), (rows, row_gaps, rows_hold)):
            if holds:
                gaps = gaps_of()
                settled = unsettled & ((gaps < 0.5) | (np.bincount(groups, unsettled)[groups] == 1))
                counts[settled] += np.rint(gaps[settled].clip(0))
                unsettled &= ~settled
    if rows_hold:
        weights = unsettled * (gene_gaps().clip(1e-3, 1e3) if genes_hold else 1)
        counts += np.rint(row_gaps().clip(0) * weights / np.maximum(np.bincount(rows, weights)[rows], 1e-9))
    return counts
