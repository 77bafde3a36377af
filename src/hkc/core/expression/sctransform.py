"""SCTransform v2 (Hafemeister and Satija 2019; Choudhary and Satija 2022)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy
from scipy.special import gammaln

from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.expression.rows import column_moments, row_totals

if TYPE_CHECKING:
    from scipy import sparse

    from hkc._types import Array

_FIT_GENES = _FIT_SPOTS = 2000
MIN_MODELLED_SPOTS = 5
_VALUES_PER_BLOCK = 500_000


@dataclass(frozen=True)
class NoiseModel:
    """Counts are negative binomial with mean ``total * exp(intercept)`` and dispersion `theta`."""

    theta: Array
    intercept: Array
    min_variance: float
    clip: float

    def of(self, genes: Array | slice) -> NoiseModel:
        """The model of some of the genes."""
        return replace(self, theta=self.theta[genes], intercept=self.intercept[genes])

    def residuals(self, counts: Array, totals: Array) -> Array:
        """Clipped Pearson residuals of a dense block."""
        mean = np.outer(totals, np.exp(self.intercept)).astype(np.float32)
        variance = np.maximum(mean + mean**2 / self.theta.astype(np.float32), np.float32(self.min_variance))
        return np.clip((counts - mean) / np.sqrt(variance), -self.clip, self.clip)


def fit_noise_model(counts: sparse.csr_matrix, rng: np.random.Generator) -> NoiseModel:
    """Fit some overdispersed genes one by one, then smooth the parameters over abundance."""
    n, width = counts.shape
    totals, (mean, variance) = row_totals(counts), column_moments(counts)
    geometric = np.expm1(np.bincount(counts.indices, np.log1p(counts.data), width) / n)
    abundance = np.log10(np.maximum(geometric, 1e-12))
    poisson = (variance * n / max(n - 1, 1) <= mean) | (mean < 1e-3)
    theta, intercept = np.full(width, np.inf), np.log(np.maximum(mean, 1e-12) / max(totals.mean(), 1e-12))

    spots = np.sort(rng.permutation(np.flatnonzero(totals > 0))[:_FIT_SPOTS])
    subset = counts[spots].tocsc()
    genes = np.flatnonzero(~poisson & (np.diff(subset.indptr) >= MIN_MODELLED_SPOTS))
    if len(genes) > _FIT_GENES:  # spread evenly over abundance
        rarity = 1 / scipy.stats.gaussian_kde(rng.choice(abundance[genes], 1000))(abundance[genes]).clip(1e-3)
        genes = rng.choice(genes, _FIT_GENES, replace=False, p=rarity / rarity.sum())
    if len(genes) > 1:
        parts = [genes[part] for part in blocks(len(genes), 100)]
        fits = thread_map(lambda part: _fit_genes(subset[:, part].toarray(), totals[spots]), parts, "fitting genes")
        own_theta, own_intercept = np.hstack(fits)
        # What is smoothed is the factor by which the variance exceeds Poisson's.
        targets = np.column_stack([np.log10(1 + geometric[genes] / own_theta), own_intercept])
        factor, smoothed = _kernel_regression(abundance[genes], targets, abundance[~poisson]).T
        theta[~poisson], intercept[~poisson] = geometric[~poisson] / np.maximum(10**factor - 1, 1e-12), smoothed
    typical = float(np.median(counts.data)) if counts.nnz else 1.0
    return NoiseModel(theta, intercept, (typical / 5) ** 2, float(np.sqrt(n)))


def _fit_genes(counts: Array, totals: Array) -> Array:
    """θ and intercept of each column, by Cox and Reid's adjusted profile likelihood."""
    counts, totals = counts.astype(np.float64), totals[:, None]
    rows, columns = np.nonzero(counts)
    seen, width = counts[rows, columns], counts.shape[1]
    rate = counts.sum(axis=0) / totals.sum()

    def likelihood(theta: Array) -> Array:
        mean = totals * rate
        inflation = np.log1p(mean / theta)
        t = theta[columns]
        positive = gammaln(seen + t) - gammaln(t) - seen * (np.log(t) + inflation[rows, columns])
        adjustment = np.log((mean / (1 + mean / theta)).sum(axis=0)) / 2
        return np.bincount(columns, positive, width) - theta * inflation.sum(axis=0) - adjustment

    for _ in range(2):
        low, high = np.full(width, -7.0), np.full(width, 12.0)
        for _ in range(12):  # bisection on the slope in log θ
            middle = (low + high) / 2
            rising = likelihood(np.exp(middle + 0.01)) > likelihood(np.exp(middle - 0.01))
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        theta = np.exp((low + high) / 2)
        for _ in range(5):
            weights = 1 / (1 + totals * rate / theta)
            rate = (weights * counts).sum(axis=0) / (weights * totals).sum(axis=0)
    return np.array([theta, np.log(rate)])


def _kernel_regression(x: Array, y: Array, at: Array) -> Array:
    """Gaussian-weighted means of `y`, with Silverman's bandwidth, flat beyond the range of `x`."""
    bandwidth = max(0.9 * x.std() * len(x) ** -0.2, 1e-3)
    grid = np.linspace(x.min(), x.max(), 512)
    squared = ((grid[:, None] - x) / bandwidth) ** 2
    weights = np.exp((squared.min(axis=1, keepdims=True) - squared) / 2)
    return np.column_stack(
        [np.interp(at, grid, column) for column in (weights @ y / weights.sum(axis=1, keepdims=True)).T]
    )


def residual_variances(counts: sparse.csr_matrix, model: NoiseModel) -> Array:
    """The variance of each gene's residuals, which are formed a block of genes at a time."""
    totals, by_gene = row_totals(counts), counts.tocsc()

    def variance(genes: slice) -> Array:
        return model.of(genes).residuals(by_gene[:, genes].toarray(), totals).var(axis=0, ddof=1, dtype=np.float64)

    parts = blocks(counts.shape[1], _VALUES_PER_BLOCK // counts.shape[0])
    return np.concatenate(thread_map(variance, parts, "residuals"))
