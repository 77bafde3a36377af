"""The genes that part the two sides of each split."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from hkc._checks import check_choice, check_integer
from hkc._data import logg, store
from hkc._data.read.expression import has_expression, is_mito_or_ribo, stored_source, symbols_of
from hkc._data.read.modalities import read_modalities
from hkc._data.read.samples import sample_codes
from hkc._data.read.slots import target_of
from hkc._data.settings import scanpy_threads
from hkc._pipeline.markers import Ranker, rank_markers
from hkc.core.expression.logged import Logged
from hkc.core.expression.markers import METHODS

if TYPE_CHECKING:
    from anndata import AnnData


def rank_splits(
    adata: AnnData,
    key: str = "hkc",
    *,
    method: Literal["wilcoxon", "t-test", "t-test_overestim_var"] = "wilcoxon",
    n_genes: int = 100,
    sample_key: str | None = None,
    layer: str | None = None,
    max_spots: int = 5000,
    exclude_mito_ribo: bool = False,
    gene_symbols: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Rank the marker genes of each split's two sides, with Scanpy's tests on normalised values.

    In a study, the sides are compared within samples, so that a patient's own genes mark no region. Counts of three
    samples or more get the paired test of :func:`differential_expression`. Otherwise `method` gets spots such that
    each sample makes up as much of one side as of the other.
    The columns of the result's `modalities`, such as proteins and cell types, are ranked too.
    The p-values rank genes and prove nothing: the sides were made from the same data, and
    neighbouring spots are not independent.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`.
    key
        Where the result is.
    method
        The test, as in ``scanpy.tl.rank_genes_groups``.
    n_genes
        Genes to keep for each side.
    sample_key
        Column of ``.obs`` that names the sample; by default the result's batches or sections.
    layer
        Where the expression is; by default where the result took it from.
    max_spots
        A larger side is represented by this many random spots.
    exclude_mito_ribo
        List no mitochondrial or ribosomal genes. They still count in the spots' totals.
    gene_symbols
        Column of ``.var`` by which to tell those.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Adds ``markers`` to ``.uns[key]``; read them with :func:`hkc.get.split_markers`. A split with
    fewer than two spots on a side gets none.

    See Also
    --------
    hkc.get.split_markers, hkc.get.regions, differential_expression

    Examples
    --------
    >>> hkc.tl.rank_splits(adata)
    >>> hkc.pl.hkc_dendrogram(adata, n_genes=3)
    """
    result = store.read_tree(adata, key)
    check_choice("method", method, METHODS)
    n_genes, max_spots = check_integer("n_genes", n_genes, 1), check_integer("max_spots", max_spots, 2)
    start = logg.info("ranking genes for each split")
    keys, shares = (result.params.get(name, ()) for name in ("modalities", "modality_shares"))
    modalities = read_modalities(adata, keys, shares, np.arange(len(result.leaves)))
    ranker, logged = Ranker(sample_codes(adata, result, sample_key), max_spots, method), None
    with scanpy_threads(None):
        if layer or not keys or has_expression(adata, result):
            logged = Logged.of(stored_source(adata, result, layer), np.flatnonzero(result.leaves >= 0))
        hidden = logged and exclude_mito_ribo and is_mito_or_ribo(symbols_of(adata, logged.names, gene_symbols))
        markers = rank_markers(logged, modalities, result, ranker, hidden, n_genes)
    result = replace(result, markers=markers)
    adata = target_of(adata, copy=copy)
    store.update(adata, key, result)
    logg.info("    finished", time=start, deep=f"added the markers to `.uns[{key!r}]`")
    return adata if copy else None
