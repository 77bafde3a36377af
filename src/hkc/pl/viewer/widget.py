"""The front end in a notebook, tied to an AnnData."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any, ClassVar
from weakref import WeakSet

import anywidget
import traitlets

from hkc._data import store
from hkc.pl.viewer.content import asset, script

if TYPE_CHECKING:
    from hkc.pl.viewer.session import Session


class Explorer(anywidget.AnyWidget):
    """See :func:`hkc.pl.hkc_explorer`."""

    _esm, _css = script(), asset("viewer.css")
    #: The calls that reproduce what was done in this viewer.
    code = traitlets.Unicode()
    problem = traitlets.Unicode()
    _data = traitlets.Dict().tag(sync=True)
    _open: ClassVar[WeakSet[Explorer]] = WeakSet()

    def __init__(self, session: Session) -> None:
        super().__init__(_data=session.content.for_widget(session.adata))
        self._session, self._shown = session, store.fingerprint(session.adata, session.key)
        self.on_msg(self._answer)
        self._open.add(self)
        if "IPython" in sys.modules and (shell := sys.modules["IPython"].get_ipython()) is not None:
            shell.events.register("post_run_cell", _refresh_all)

    def _answer(self, widget: Any, message: dict[str, Any], buffers: Any = None) -> None:
        reply = self._session.answer(message)
        self.send(reply)
        if "status" in reply:
            self.code, self.problem = reply["status"]["code"], reply["status"]["problem"]
            self._shown = store.fingerprint(self._session.adata, self._session.key)
        if "ticket" in message:
            _refresh_all()


def _refresh_all(*_: object) -> None:
    """Bring each viewer up to date with what a cell, or another viewer, has done."""
    for viewer in list(Explorer._open):
        if viewer.comm is not None and viewer._shown != store.fingerprint(viewer._session.adata, viewer._session.key):
            viewer._answer(viewer, {"refresh": True})
