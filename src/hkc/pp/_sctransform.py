"""SCTransform v2 (Hafemeister and Satija 2019; Choudhary and Satija 2022)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc._checks import check_integer, resolve_seed
from hkc._data import logg
from hkc._data.read.expression import expression_of
from hkc._data.read.slots import check_anndata, write_slot
from hkc._data.settings import scanpy_threads
from hkc.core.expression.genes import top
from hkc.core.expression.sctransform import MIN_MODELLED_SPOTS, fit_noise_model, residual_variances
from hkc.core.expression.values import read_counts

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._types import Seed


def sctransform(
    adata: AnnData,
    *,
    layer: str | None = None,
    n_top_genes: int = 3000,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Fit SCTransform v2's model of technical noise, and rank genes by what it leaves unexplained.

    Residuals are formed a block of genes at a time and are not stored. To cluster on them,
    pass ``normalization="sctransform"`` to :func:`hkc.tl.hkc`.

    Parameters
    ----------
    adata
        Counts.
    layer
        Where the counts are, if not in ``X``.
    n_top_genes
        Number of genes to mark as highly variable.
    random_state
        Seed for the 2,000 genes and spots on which the model is fitted.
    n_jobs
        Threads; by default all cores, or ``scanpy.settings.n_jobs`` if you changed it.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Sets ``.var["residual_variance"]``, ``.var["sct_theta"]``, ``.var["sct_intercept"]`` and
    ``.var["sct_highly_variable"]``. Genes seen in fewer than five spots get NaN.
    """
    check_anndata(adata)
    n_top_genes, seed = check_integer("n_top_genes", n_top_genes, 1), resolve_seed(random_state)
    start = logg.info("running SCTransform v2")
    counts = read_counts(expression_of(adata, layer), "SCTransform")
    with scanpy_threads(n_jobs):
        model = fit_noise_model(counts, np.random.default_rng(seed))
        variances = residual_variances(counts, model)
    modelled = counts.getnnz(axis=0) >= MIN_MODELLED_SPOTS
    chosen = top(variances[modelled], np.flatnonzero(modelled), n_top_genes)
    found = {"residual_variance": variances, "sct_theta": model.theta, "sct_intercept": model.intercept}
    columns = {name: np.where(modelled, values, np.nan) for name, values in found.items()}
    adata = write_slot(
        adata, "var", columns | {"sct_highly_variable": np.isin(np.arange(len(modelled)), chosen)}, copy=copy
    )
    logg.info("    finished", time=start, deep="added `.var['residual_variance']` and the model")
    return adata if copy else None
