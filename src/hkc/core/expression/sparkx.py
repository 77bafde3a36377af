"""SPARK-X (Zhu, Sun and Zhou 2021), and what it shares with SPARK."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy
from scipy import linalg, sparse

from hkc.core.expression.rows import column_moments, row_totals

if TYPE_CHECKING:
    from collections.abc import Iterator

    from hkc._types import Array


def sparkx_pvalues(counts: sparse.csr_matrix, xy: Array) -> Array:
    """Combine the tests against the positions and ten transforms of them.

    Both covariance matrices of a test are projections, so its statistic is n times the share
    of the gene's variance that lies in the span of the positions, and is χ² under the null.
    Spots without counts are left out, as in R: they would make the tissue's outline a pattern of every gene.
    """
    counts, xy = counts[seen := row_totals(counts) > 0], xy[seen]
    if len(xy) < 3:
        raise ValueError("SPARK-X needs at least three spots with counts.")
    variance = column_moments(counts).variance
    pvalues = []
    for positions in _transforms(xy - xy.mean(axis=0)):
        basis = linalg.orth(positions - positions.mean(axis=0), rcond=1e-8)
        if basis.shape[1]:
            statistic = ((counts.T @ basis) ** 2).sum(axis=1) / np.where(variance > 0, variance, np.nan)
            pvalues.append(scipy.stats.chi2.sf(statistic, basis.shape[1]))
    if not pvalues:
        raise ValueError("All spots have the same spatial coordinates. Fix them first.")
    return cauchy_combination(np.array(pvalues))


def _transforms(centred: Array) -> Iterator[Array]:
    yield centred
    for length in np.quantile(np.abs(centred), [0.2, 0.4, 0.6, 0.8, 1.0], axis=0):
        scaled = centred / np.where(length > 0, length, 1)
        yield np.exp(-(scaled**2) / 2)
        yield np.cos(2 * np.pi * scaled)


def cauchy_combination(pvalues: Array) -> Array:
    """One p-value from each column of dependent ones (Liu and Xie 2020)."""
    return scipy.stats.cauchy.sf((1 / np.tan(np.pi * np.clip(pvalues, 1e-300, 1 - 1e-15))).mean(axis=0))


def adjusted(pvalues: Array) -> Array:
    """Benjamini and Yekutieli's false discovery rates; NaN stays NaN."""
    out, tested = pvalues.copy(), ~np.isnan(pvalues)
    out[tested] = scipy.stats.false_discovery_control(pvalues[tested], method="by")
    return out
