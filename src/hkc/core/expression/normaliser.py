"""From a block of expression to logarithms or Pearson residuals of the chosen genes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc.core.constants import CLIP, RARE_COUNTS, THETA
from hkc.core.expression.rows import column_moments, column_sums, row_totals, scaled, select_columns
from hkc.core.expression.values import Values, normalise

if TYPE_CHECKING:
    from scipy import sparse

    from hkc._types import Array, Matrix
    from hkc.core.expression.sctransform import NoiseModel


class Chosen(NamedTuple):
    """The decoded values of the chosen genes, and each spot's total."""

    counts: sparse.csr_matrix
    totals: Array


@dataclass(frozen=True)
class Normaliser:
    """Turns a block of expression into the normalised values of the chosen genes."""

    values: Values
    #: 1 for each gene that counts towards a spot's total.
    counted: Array
    target: float
    genes: Array
    ceiling: Array | None = None
    noise_model: NoiseModel | None = None

    def choose(self, block: sparse.csr_matrix) -> Chosen:
        """Decode a block, and keep the chosen genes."""
        block = self.values.decode(block)
        totals = row_totals(block, self.counted) if self.values.linear else np.zeros(block.shape[0])
        return Chosen(select_columns(block, self.genes), totals)

    def __call__(self, chosen: Chosen) -> Matrix:
        """The normalised values."""
        counts = chosen.counts
        if self.noise_model is not None:
            return self.noise_model.residuals(counts.toarray(), chosen.totals)
        return self.capped(normalise(counts, chosen.totals, self.target) if self.values.linear else counts)

    def capped(self, block: sparse.csr_matrix) -> sparse.csr_matrix:
        """Limit each gene to its ceiling."""
        return block if self.ceiling is None else scaled(block, ceiling=self.ceiling)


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
        sums, power = column_sums(values, rows), max(float((rows**2).mean()), 1e-30)
        mean = sums.weighted / (len(rows) * power)
        variance = sums.moments.variance + sums.moments.mean**2 - mean**2 * power
        rarity = RARE_COUNTS / np.maximum(rate * totals.sum() / target, 1e-9)
        return replace(capped, mean=mean, spread=np.sqrt(np.where(variance > 1e-10, variance, 1) * (1 + rarity)))

    def weigh(self, counts: sparse.csr_matrix, totals: Array) -> Weighted:
        """The sparse part of the residuals."""
        depth = totals / self.target
        rows = np.sqrt(depth * (1 + self.excess) / (1 + self.excess * depth)).astype(np.float32)
        return Weighted(scaled(counts, rows / np.where(depth > 0, depth, 1), self.ceiling), rows)
