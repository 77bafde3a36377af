"""Pearson residuals that stay sparse. Unlike logarithms, their mean does not move with a spot's depth."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from hkc.core.expression.matrix import column_moments

if TYPE_CHECKING:
    from hkc._types import Array

THETA = 10
CLIP = 10


class Weighted(NamedTuple):
    """Counts scaled to one total and then by `rows`, the root of each spot's precision."""

    values: sparse.csr_matrix
    rows: Array


@dataclass(frozen=True)
class Residuals:
    """A residual is ``rows * (scaled count - mean) / spread``, at most `CLIP`.

    One weight a spot stands in for each gene's own negative binomial variance.
    """

    target: float
    #: How far a typical gene's variance exceeds Poisson's at the total `target`.
    excess: float
    mean: Array
    spread: Array
    ceiling: Array

    @classmethod
    def fit(cls, counts: sparse.csr_matrix, totals: Array, target: float) -> Residuals:
        """Learn each gene's mean and spread."""
        rate = column_moments(counts).mean * target / max(totals.mean(), 1e-30)
        # A count of 1 in a rare gene is many standard deviations, and would make a region of one spot.
        ceiling = (rate + CLIP * np.sqrt(rate + rate**2 / THETA)).astype(np.float32)
        capped = cls(target, float(np.mean(rate)) / THETA, rate, np.ones(len(rate)), ceiling)
        values, rows = capped.weigh(counts, totals)
        moments, power = column_moments(values), max(float((rows**2).mean()), 1e-30)
        mean = values.T @ rows / (len(rows) * power)
        variance = moments.variance + moments.mean**2 - mean**2 * power
        return replace(capped, mean=mean, spread=np.sqrt(np.where(variance > 1e-10, variance, 1)))

    def weigh(self, counts: sparse.csr_matrix, totals: Array) -> Weighted:
        """The sparse part of the residuals."""
        depth = totals / self.target
        rows = np.sqrt(depth * (1 + self.excess) / (1 + self.excess * depth)).astype(np.float32)
        factors = (rows / np.where(depth > 0, depth, 1)).astype(np.float32)
        data = counts.data * np.repeat(factors, np.diff(counts.indptr))
        np.minimum(data, self.ceiling[counts.indices], out=data)
        return Weighted(sparse.csr_matrix((data, counts.indices, counts.indptr), counts.shape), rows)
