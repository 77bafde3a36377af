"""Summaries of the regions, of their labels, and of what each modality contributes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._checks import check_integer
from hkc._data import store
from hkc._data.annotation.base import cross_table
from hkc._data.display.sections import whole_sections
from hkc._data.read.counts import best_expression
from hkc._data.read.expression import has_expression, is_mito_or_ribo, symbols_of
from hkc._data.read.positions import has_coordinates
from hkc._data.read.samples import sample_codes
from hkc._data.read.spatialdata import plain_table
from hkc._data.settings import scanpy_threads
from hkc._pipeline.markers import Ranker
from hkc.core.compute.parallel import thread_map
from hkc.core.expression.rows import row_totals
from hkc.core.expression.values import holds_counts
from hkc.core.kernels.features import set_sizes
from hkc.core.space.outlines import trace

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.result.base import Result
    from hkc._types import Array


#: A region occurs in a sample that has this many of its spots, or all.
_MIN_SPOTS = 5


def regions(
    adata: AnnData,
    key: str = "hkc",
    *,
    sample_key: str | None = None,
    n_genes: int = 5,
    gene_symbols: str | None = None,
    table_key: str | None = None,
) -> pd.DataFrame:
    """A summary of the regions, one row each. They go by their labels, if they have any.

    Parameters
    ----------
    key
        Where a result of :func:`hkc.tl.hkc` is, or any categorical column of ``.obs``.
    sample_key
        Column of ``.obs`` that names the sample; by default the result's batches or sections.
    n_genes
        Markers to list for each region.
    gene_symbols
        Column of ``.var`` with the names to give for them.

    Returns
    -------
    ``n_obs``; ``area_um2``; the ``median_counts`` of a spot; ``n_samples``, which have five of its spots or more; its
    top ``markers`` against the rest, ranked as in :func:`hkc.tl.rank_splits` and without mitochondrial and ribosomal
    genes; and the mean ``confidence``. What is not known is NaN.
    """
    adata = plain_table(adata, table_key)
    result = store.read_regions(adata, key, names=True, sample_key=sample_key)
    (titles, _, codes), samples = result.titled, sample_codes(adata, result, sample_key)
    n_genes, k = check_integer("n_genes", n_genes, 0), len(titles)
    sizes, rows = np.bincount(codes + 1, minlength=k + 1)[1:], np.flatnonzero(codes >= 0)
    by_sample = cross_table(samples, samples.max() + 1, codes, k)
    learnt = result.annotation.confidence
    confidence = (
        result.confidence if learnt is None else np.where(result.annotation.shown >= 0, learnt, result.confidence)
    )
    table = pd.DataFrame({"n_obs": sizes, "area_um2": np.nan, "median_counts": np.nan})
    table = table.assign(n_samples=(by_sample >= np.clip(sizes, 1, _MIN_SPOTS)).sum(axis=0), markers="")
    table["confidence"] = pd.Series(confidence).groupby(codes).mean()
    with scanpy_threads(None):
        if has_coordinates(adata, result.params.get("spatial_key", "spatial")):
            table["area_um2"] = _areas(adata, result, codes, k)
        if has_expression(adata, result):
            logged, ranker = best_expression(adata, result, None, rows), Ranker(samples, max_spots=2000)
            symbols = symbols_of(adata, logged.names, gene_symbols).astype(str)
            listed = ~is_mito_or_ribo(symbols)

            def markers(code: int) -> str:
                found = ranker.genes(logged, codes == code, (codes >= 0) & (codes != code)) if n_genes else None
                top = () if found is None else found["scores"][listed & (found["scores"] > 0)].nlargest(n_genes).index
                return ", ".join(symbols[gene] for gene in top)

            table["markers"] = thread_map(markers, range(k), "ranking genes")
            if holds_counts(logged.values):
                table["median_counts"] = pd.Series(logged.map(row_totals, rows)).groupby(codes[rows]).median()
    return table.set_axis(pd.Index(titles, object, name="region"))


def _areas(adata: AnnData, result: Result, codes: Array, k: int) -> Array:
    sections, areas = whole_sections(adata, result), np.zeros(k)
    for section in sections:
        if section.microns is None:
            return np.full(k, np.nan)
        for code, shape in trace(section, codes).items():
            areas[code] += shape.area * section.microns**2
    return areas


def names(adata: AnnData, key: str = "hkc", *, table_key: str | None = None) -> pd.DataFrame:
    """The labels, one row each, a parent before its children and otherwise in your order.

    The columns are ``parent`` (``""`` for none, as :func:`hkc.tl.nest` takes it), ``level`` (1 is the coarsest),
    ``color``, ``n_obs`` (the spots of the label and of all below it) and ``n_marks`` (those marked with it).
    """
    table = plain_table(adata, table_key)
    annotation = store.read(table, store.owner(table, key), quiet=True).annotation
    known, k = annotation.names, len(annotation.names)
    columns = {
        "parent": np.array([known[name].parent for name in known], object),
        "level": np.array([len(known.lineage(name)) for name in known], int),
        "color": np.array([known[name].colour for name in known], object),
        "n_obs": annotation.covers[:k, :k] @ set_sizes(annotation.shown, k),
        "n_marks": set_sizes(annotation.marks, k),
    }
    return pd.DataFrame(columns, pd.Index(list(known), object, name="name")).loc[known.grouped]


def modalities(adata: AnnData, key: str = "hkc", *, splits: bool = False) -> pd.DataFrame:
    """One row a modality of :func:`hkc.tl.hkc`: the ``kind`` that its values were taken for, and its ``share``.

    Parameters
    ----------
    splits
        Return instead one row a split, after :func:`hkc.tl.rank_splits`. Each modality's column says how well
        it tells single spots of the two sides apart, from 0 to 1, and ``best`` names the highest.
    """
    result = store.read(adata, key)
    if result.modalities is None:
        raise KeyError(f"{key!r} was found from the expression alone. Pass `modalities` to `hkc.tl.hkc`.")
    if not splits:
        return result.modalities.set_index("modality")[["kind", "share"]]
    if result.markers is None:
        raise KeyError("The splits have no markers yet. Run `hkc.tl.rank_splits`.")
    table = result.markers.pivot_table("separation", "split", "modality").filter(result.modalities["modality"])
    return table.assign(best=table.idxmax(axis=1)).rename_axis(columns=None)
