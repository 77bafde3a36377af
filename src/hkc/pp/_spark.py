"""SPARK (Sun, Zhu and Zhou 2020): score tests in a Poisson mixed model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scanpy import logging as logg
from scipy import stats
from scipy.spatial.distance import pdist, squareform

from .._checks import check_number
from .._settings import scanpy_threads
from .._slots import check_anndata, coordinates, outside_tissue, target_of
from ..core.parallel import blocks, thread_map
from ._expression import row_totals
from ._sparkx import adjusted, cauchy_combination
from ._values import read_counts

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from scipy import sparse

    from .._types import Array

MAX_SPOTS = 3000


def spark(
    adata: AnnData,
    *,
    layer: str | None = None,
    spatial_key: str | Sequence[str] = "spatial",
    min_fraction: float = 0.1,
    min_counts: float = 10,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Test each gene of one section against five Gaussian and five periodic spatial kernels.

    It holds ten matrices of spots × spots, and so refuses more than 3,000 spots. Use
    :func:`sparkx` for those.

    Parameters
    ----------
    adata
        Counts and positions.
    layer
        Where the counts are, if not in ``X``.
    spatial_key
        Key of the positions in ``.obsm``, or their columns in ``.obs``.
    min_fraction
        Test the genes seen in at least this share of the spots.
    min_counts
        Use the spots with more than this many counts in those genes.
    n_jobs
        Threads; by default ``scanpy.settings.n_jobs``.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Sets ``.var["spark_pvalue"]`` and ``.var["spark_pvalue_adj"]`` (Benjamini-Yekutieli).
    Genes that were not tested get NaN.
    """
    check_anndata(adata)
    check_number("min_fraction", min_fraction, 0, 1, closed=True)
    check_number("min_counts", min_counts, 0, np.inf, closed=True)
    rows = np.flatnonzero(~outside_tissue(adata))
    _check_size(len(rows))
    start = logg.info("running SPARK")
    xy, counts = coordinates(adata, spatial_key, rows), read_counts(adata, layer, "SPARK", rows)
    genes = np.bincount(counts.indices, minlength=adata.n_vars) >= max(1, int(min_fraction * len(rows)))
    counts = counts[:, genes]
    spots = row_totals(counts) > min_counts
    pvalues = np.full(adata.n_vars, np.nan)
    with scanpy_threads(n_jobs):
        pvalues[genes] = spark_pvalues(counts[spots], xy[spots], row_totals(counts)[spots])
    adata = target_of(adata, copy=copy)
    adata.var["spark_pvalue"], adata.var["spark_pvalue_adj"] = pvalues, adjusted(pvalues)
    logg.info("    finished", time=start, deep="added `.var['spark_pvalue']`")
    return adata if copy else None


def _check_size(n: int) -> None:
    if n > MAX_SPOTS:
        raise ValueError(
            f"SPARK takes at most {MAX_SPOTS:,} spots, got {n:,}. "
            "Use SPARK-X: `hkc.pp.sparkx`, or gene_selection='sparkx'."
        )


def spark_pvalues(counts: sparse.csr_matrix, xy: Array, totals: Array) -> Array:
    """The combined p-value of each column, with `totals` as the spots' exposures."""
    _check_size(len(xy))
    by_gene, xy, totals = counts[totals > 0].tocsc(), xy[totals > 0], totals[totals > 0]
    kernels = _kernels(xy)

    def test(genes: slice) -> Array:
        block = by_gene[:, genes].toarray().astype(np.float64)
        seen, pvalues = block.any(axis=0), np.full(block.shape[1], np.nan)
        working, weights = _fit_null(block[:, seen], totals)
        pvalues[seen] = cauchy_combination(np.array([_score_test(working, weights, kernel) for kernel in kernels]))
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
    return stats.chi2.sf(statistic * mean / half_variance, mean**2 / half_variance)
