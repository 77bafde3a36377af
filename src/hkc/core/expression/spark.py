"""Tests for spatially variable genes: SPARK (Sun, Zhu and Zhou 2020) and SPARK-X (Zhu, Sun and Zhou 2021)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy
from scipy import linalg, sparse
from scipy.spatial.distance import pdist, squareform

from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.expression.rows import column_moments, row_totals

if TYPE_CHECKING:
    from collections.abc import Iterator

    from hkc._types import Array


MAX_SPARK_SPOTS = 3000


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


def check_spark_size(n: int) -> None:
    """Raise if SPARK cannot hold `n` spots."""
    if n > MAX_SPARK_SPOTS:
        raise ValueError(
            f"SPARK takes at most {MAX_SPARK_SPOTS:,} spots, got {n:,}. "
            "Use SPARK-X: `hkc.pp.sparkx`, or gene_selection='sparkx'."
        )


def spark_pvalues(counts: sparse.csr_matrix, xy: Array, totals: Array) -> Array:
    """The combined p-value of each column, with `totals` as the spots' exposures."""
    check_spark_size(len(xy))
    by_gene, xy, totals = counts[totals > 0].tocsc(), xy[totals > 0], totals[totals > 0]
    kernels = _kernels(xy)

    def test(genes: slice) -> Array:
        block = by_gene[:, genes].toarray().astype(np.float64)
        seen, pvalues = block.any(axis=0), np.full(block.shape[1], np.nan)
        working, weights = _fit_null(block[:, seen], totals)
        tests = np.array([_score_test(working, weights, kernel) for kernel in kernels])
        # SPARK's rule, without which one p-value near 1 outweighs any number of small ones.
        pvalues[seen] = cauchy_combination(np.where(tests > 0.999, 0.99, tests))
        return pvalues

    return np.concatenate(thread_map(test, blocks(counts.shape[1], 256), "SPARK"))


def _kernels(xy: Array) -> list[Array]:
    """Lengths are the middle five of ten, log-spaced from half the least distance to twice the largest."""
    pairs = pdist(xy)
    if len(xy) < 3 or not pairs.any():
        raise ValueError("SPARK needs at least three spots with counts, at different positions. Lower its filters.")
    distances, lengths = squareform(pairs), np.geomspace(pairs[pairs > 0].min() / 2, 2 * pairs.max(), 10)[2:7]

    def periodic(length: float) -> Array:
        values, vectors = np.linalg.eigh(np.cos(2 * np.pi * distances / length))
        return (vectors * np.maximum(values, 0)) @ vectors.T

    gaussian = [np.exp(-((distances / length) ** 2) / 2) for length in lengths]
    # Products with denormal numbers are very slow.
    return [np.where(kernel > 1e-30, kernel, 0) for kernel in gaussian] + thread_map(
        periodic, list(lengths), "SPARK kernels"
    )


def _fit_null(counts: Array, totals: Array) -> tuple[Array, Array]:
    """Penalised quasi-likelihood for ``log rate = intercept + independent noise``, all columns at once.

    Returns the working responses and their precisions.
    """
    offset = np.log(totals)[:, None]
    log_rate = np.tile(np.log(counts.sum(axis=0) / totals.sum()), (len(totals), 1))
    noise = np.full(counts.shape[1], 0.1)
    working, weights = np.empty_like(counts), np.empty_like(counts)
    active = np.arange(counts.shape[1])
    for _ in range(100):
        mean = np.exp(log_rate[:, active] + offset)
        y = log_rate[:, active] + (counts[:, active] - mean) / mean
        w = 1 / (1 / mean + noise[active])
        working[:, active], weights[:, active] = y, w
        projected = _project(y, w)
        # A Newton step on the restricted likelihood, with the average information.
        score = (projected**2).sum(axis=0) - w.sum(axis=0) + (w**2).sum(axis=0) / w.sum(axis=0)
        step = score / np.maximum((projected * _project(projected, w)).sum(axis=0), 1e-12)
        noise[active] = np.clip(noise[active] + step, noise[active] / 4, 4 * noise[active]).clip(1e-8, 100)
        w = 1 / (1 / mean + noise[active])
        change = np.clip(y - _project(y, w) / mean - log_rate[:, active], -1, 1)
        log_rate[:, active] += change
        if not len(active := active[np.abs(change).max(axis=0, initial=0) > 1e-4]):
            break
    return working, weights


def _project(y: Array, w: Array) -> Array:
    """``P y``, where P is the precision with the intercept projected out."""
    return w * (y - (w * y).sum(axis=0) / w.sum(axis=0))


def _score_test(y: Array, w: Array, kernel: Array) -> Array:
    """``yᵀPKPy`` against a scaled χ² of the same mean and variance (Satterthwaite)."""
    projected, total, smoothed = _project(y, w), w.sum(axis=0), kernel @ w
    statistic = (projected * (kernel @ projected)).sum(axis=0)
    shared = (w * smoothed).sum(axis=0) / total
    mean = np.diag(kernel) @ w - shared
    half_variance = (w * (kernel**2 @ w)).sum(axis=0) - 2 * (w * smoothed**2).sum(axis=0) / total + shared**2
    return scipy.stats.chi2.sf(statistic * mean / half_variance, mean**2 / half_variance)
