"""The viewer as a notebook widget."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

from hkc._data import store
from hkc._data.read.slots import check_writable
from hkc._data.read.spatialdata import plain_table
from hkc.pl.viewer.content import Content
from hkc.pl.viewer.session import Session
from hkc.pl.viewer.variable import Variable

if TYPE_CHECKING:
    from anndata import AnnData


def hkc_explorer(
    adata: AnnData,
    key: str = "hkc",
    *,
    n_genes: int = 10,
    gene_symbols: str | None = None,
    table_key: str | None = None,
) -> Any:
    """Annotate the tissue with scribbles on the H&E, in a notebook.

    Each stroke and label goes straight into the annotation, as from :func:`hkc.tl.mark` and
    :func:`hkc.tl.annotate`, and :func:`hkc.tl.spread` follows unless "Learn" is off. Opening it changes nothing.
    "Copy as code", and the widget's ``code``, give one call that rebuilds the whole annotation.

    Parameters
    ----------
    adata
        An AnnData or a SpatialData that holds a result of :func:`hkc.tl.hkc`.
    key
        Where the result is.
    n_genes
        Markers to list for each branch. Any other gene can be typed.
    gene_symbols
        Column of ``.var`` with the names to show for the genes.
    table_key
        The table of a SpatialData that has several.

    Returns
    -------
    The widget.
    """
    from hkc.pl.viewer.widget import Explorer  # loads IPython, which scripts can do without

    table, caller = plain_table(adata, table_key), sys._getframe(1)
    content = Content.of(table, key := store.owner(table, key), n_genes, gene_symbols, adata)
    check_writable(table, copy=False)
    return Explorer(Session(table, key, content, Variable(adata, caller)))
