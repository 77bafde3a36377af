"""A margin as tables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from hkc._checks import check_choice
from hkc._data import store
from hkc._data.measures.margins import composition_of, read_margin
from hkc._data.read.expression import symbols_of
from hkc._data.read.spatialdata import plain_table

if TYPE_CHECKING:
    from anndata import AnnData

_COLUMNS = ["slope", "peak", "mean", "scores", "pvals", "pvals_adj", "n_samples"]


def margin(
    adata: AnnData,
    key: str = "hkc",
    *,
    kind: Literal["genes", "course", "composition"] = "genes",
    column: str | None = None,
    gene_symbols: str | None = None,
    table_key: str | None = None,
) -> pd.DataFrame:
    """What :func:`hkc.tl.margin` found.

    Parameters
    ----------
    kind
        ``"genes"``: one row a gene, the clearest change first. ``slope`` is positive if it rises outwards. It is the
        change in the log₂ of the gene's share of the counts, to first order, over one µm or unit of distance; for
        values that are no counts, the change in those. ``peak`` is the distance at which it is highest, and ``mean``
        its level. ``scores`` is the t of the samples' slopes, with ``pvals`` and Benjamini and Hochberg's
        ``pvals_adj``. Without samples, the score only ranks the genes. ``n_samples`` have ten counts of it.

        ``"course"``: the distance profiles, one row a gene and one column a band, headed by its middle. The values are
        normalised logarithms of each band's summed counts, as a mean over the samples.

        ``"composition"``: one row a ``sample``, ``distance`` and ``name``, with its ``n_obs`` and ``share``.
    column
        Give the composition by this column of ``.obs``, such as cell types, in place of the labels.
    gene_symbols
        Column of ``.var`` with the names to show for the genes.
    """
    check_choice("kind", kind, ("genes", "course", "composition"))
    result = store.read_regions(adata := plain_table(adata, table_key), key, names=True)
    found = read_margin(adata, key, result)
    if kind == "composition" or column is not None:
        return composition_of(adata, result, found, column)
    table = found.table[_COLUMNS] if kind == "genes" else pd.DataFrame(found.course.T, found.table.index, found.middles)
    order = np.lexsort((-found.table["scores"].abs(), found.table["pvals"]))
    return table.set_axis(symbols_of(adata, table.index, gene_symbols)).iloc[order]
