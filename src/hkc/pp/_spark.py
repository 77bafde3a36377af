"""Tests for spatially variable genes: SPARK (Sun, Zhu and Zhou 2020) and SPARK-X (Zhu, Sun and Zhou 2021)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc._checks import check_number
from hkc._data import logg
from hkc._data.read.expression import expression_of
from hkc._data.read.positions import coordinates
from hkc._data.read.slots import check_anndata, outside_tissue, write_slot
from hkc._data.settings import scanpy_threads
from hkc.core.expression.rows import row_totals
from hkc.core.expression.spark import adjusted, check_spark_size, spark_pvalues, sparkx_pvalues
from hkc.core.expression.values import read_counts

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData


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
        Threads; by default all cores, or ``scanpy.settings.n_jobs`` if you changed it.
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
    check_spark_size(len(rows))
    start = logg.info("running SPARK")
    xy, counts = coordinates(adata, spatial_key, rows), read_counts(expression_of(adata, layer, rows), "SPARK")
    genes = np.bincount(counts.indices, minlength=adata.n_vars) >= max(1, int(min_fraction * len(rows)))
    counts = counts[:, genes]
    spots = row_totals(counts) > min_counts
    pvalues = np.full(adata.n_vars, np.nan)
    with scanpy_threads(n_jobs):
        pvalues[genes] = spark_pvalues(counts[spots], xy[spots], row_totals(counts)[spots])
    adata = write_slot(adata, "var", {"spark_pvalue": pvalues, "spark_pvalue_adj": adjusted(pvalues)}, copy=copy)
    logg.info("    finished", time=start, deep="added `.var['spark_pvalue']`")
    return adata if copy else None


def sparkx(
    adata: AnnData, *, layer: str | None = None, spatial_key: str | Sequence[str] = "spatial", copy: bool = False
) -> AnnData | None:
    """Test each gene of one section for dependence on position, in time linear in the counts.

    Parameters
    ----------
    adata
        Counts and positions.
    layer
        Where the counts are, if not in ``X``.
    spatial_key
        Key of the positions in ``.obsm``, or their columns in ``.obs``.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Sets ``.var["sparkx_pvalue"]`` and ``.var["sparkx_pvalue_adj"]`` (Benjamini-Yekutieli).
    Constant genes get NaN.
    """
    check_anndata(adata)
    start = logg.info("running SPARK-X")
    rows = np.flatnonzero(~outside_tissue(adata))
    xy = coordinates(adata, spatial_key, rows)
    pvalues = sparkx_pvalues(read_counts(expression_of(adata, layer, rows), "SPARK-X"), xy)
    adata = write_slot(adata, "var", {"sparkx_pvalue": pvalues, "sparkx_pvalue_adj": adjusted(pvalues)}, copy=copy)
    logg.info("    finished", time=start, deep="added `.var['sparkx_pvalue']`")
    return adata if copy else None
