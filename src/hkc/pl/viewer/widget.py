"""The front end in a notebook, tied to an AnnData."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import anywidget
import numpy as np
import traitlets

from hkc._data import store
from hkc._data.choices import Choices
from hkc._data.slots import target_of
from hkc.pl.viewer.content import Content, asset, script

if TYPE_CHECKING:
    from anndata import AnnData


class Explorer(anywidget.AnyWidget):
    """See :func:`hkc.pl.hkc_explorer`."""

    _esm, _css = script(), asset("viewer.css")
    #: The open splits and the names, as in the report's file.
    choices = traitlets.Dict().tag(sync=True)
    #: The calls that reproduce them.
    code = traitlets.Unicode().tag(sync=True)
    problem = traitlets.Unicode().tag(sync=True)
    _data = traitlets.Dict().tag(sync=True)

    def __init__(self, adata: AnnData, key: str, content: Content) -> None:
        super().__init__(_data=content.describe() | {"stride": 1, "genes": {}, "allGenes": list(content.symbols)})
        self._adata, self._key, self._content = adata, key, content
        self.observe(self._store, "choices")
        self.on_msg(self._send_gene)

    def _store(self, change: Any) -> None:
        # An error in a callback would reach no one.
        try:
            result = store.read(self._adata, self._key)
            choices = Choices.parse(self.choices, result, "the explorer")
            choices.apply(target_of(self._adata, copy=False), self._key, result)
            self.code, self.problem = choices.as_calls(self._content.result, self._key), ""
        except (ValueError, KeyError, TypeError) as error:
            self.problem = f"Not stored: {error.args[0]} If the result has changed, open a new explorer."

    def _send_gene(self, widget: Any, name: str, buffers: Any) -> None:
        self.send(self._content.gene_values(list(np.flatnonzero(self._content.symbols == name)[:1])))
