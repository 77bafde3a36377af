"""The viewer as a notebook widget."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from hkc._data.slots import check_writable
from hkc.pl.viewer.content import Content

if TYPE_CHECKING:
    from anndata import AnnData


def hkc_explorer(adata: AnnData, key: str = "hkc", *, n_genes: int = 10, gene_symbols: str | None = None) -> Any:
    """Open and name branches in a notebook, beside the tissue. Needs the extra ``[widget]``.

    Names go straight into ``.obs[key + "_name"]``. A level other than the reported one goes with its
    names into the result ``key + "_view"``. The calls that do the same stand under the map, and in the
    widget's ``code``.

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
    try:
        from hkc.pl.viewer.widget import Explorer
    except ImportError as error:
        raise ImportError(
            f"The explorer needs anywidget ({error}). Install scanpy-hkc with its extra `[widget]`."
        ) from error
    check_writable(adata, copy=False)
    return Explorer(adata, key, Content.of(adata, key, n_genes, gene_symbols))
