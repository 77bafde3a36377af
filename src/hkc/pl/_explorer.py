"""The viewer as a notebook widget."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from hkc._data import store
from hkc._data.read.slots import check_writable
from hkc.pl.viewer.content import Content
from hkc.pl.viewer.session import Session

if TYPE_CHECKING:
    from anndata import AnnData


def hkc_explorer(adata: AnnData, key: str = "hkc", *, n_genes: int = 10, gene_symbols: str | None = None) -> Any:
    """Draw on the tissue and name its branches, in a notebook.

    Each stroke and name goes straight into the annotation, as from :func:`hkc.tl.mark` and
    :func:`hkc.tl.annotate`; with "Learn" on, :func:`hkc.tl.spread` follows. Opening it changes nothing. The calls
    that do the same stand under the map, and in the widget's ``code``.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`.
    key
        Where the result is.
    n_genes
        Markers to list for each branch. Any other gene can be typed.
    gene_symbols
        Column of ``.var`` with the names to show for the genes.

    Returns
    -------
    The widget.
    """
    from hkc.pl.viewer.widget import Explorer  # loads IPython, which scripts can do without

    content = Content.of(adata, key := store.owner(adata, key), n_genes, gene_symbols)
    check_writable(adata, copy=False)
    return Explorer(Session(adata, key, content))
