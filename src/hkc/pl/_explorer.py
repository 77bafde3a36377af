"""The viewer as a notebook widget."""

from __future__ import annotations

import inspect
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
    :func:`hkc.tl.annotate`, and :func:`hkc.tl.spread` follows unless "Learn" is off. Opening it changes nothing.
    "Copy as code", and the widget's ``code``, give one call that rebuilds the whole annotation.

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
    return Explorer(Session(adata, key, content, _variable(adata)))


def _variable(adata: AnnData) -> str:
    """What the code that opened the viewer calls `adata`, or else a word to be replaced."""
    caller = inspect.stack(0)[2].frame
    known = {**caller.f_globals, **caller.f_locals, "Out": None}  # IPython's history is no name to rely on
    known = {name: value for name, value in known.items() if name[:1].isalpha()}
    for name, value in list(known.items()):
        if type(value) in (dict, list) and len(value) < 1000:
            pairs = value.items() if isinstance(value, dict) else enumerate(value)
            known |= {f"{name}[{part!r}]": own for part, own in pairs if type(part) in (str, int)}
    return next((name for name, value in known.items() if value is adata), "YOUR_ANNDATA")
