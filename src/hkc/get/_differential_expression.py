"""Differential expression as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hkc._data import store
from hkc._data.read.expression import symbols_of
from hkc._data.read.spatialdata import plain_table

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData


def differential_expression(
    adata: AnnData, key: str = "hkc", *, gene_symbols: str | None = None, table_key: str | None = None
) -> pd.DataFrame:
    """What :func:`hkc.tl.differential_expression` found, one row a gene, the highest score first.

    ``logfoldchanges`` is in log₂; for a trend, per unit of the condition; of several conditions, the largest.
    ``scores`` is the moderated t, and ``pvals_adj`` is Benjamini and Hochberg's. ``n_samples`` have enough counts of
    the gene. A gene with too few has NaN.

    Parameters
    ----------
    gene_symbols
        Column of ``.var`` with the names to give for the genes.
    """
    table = store.read_differential(adata := plain_table(adata, table_key), key).table
    table = table.set_axis(symbols_of(adata, table.index, gene_symbols))
    return table.sort_values("scores", ascending=False, kind="stable")
