"""The front end in a notebook, tied to an AnnData."""

from __future__ import annotations

import sys
import threading
from collections import deque
from typing import TYPE_CHECKING, Any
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
    problem = traitlets.Unicode()
    _data = traitlets.Dict().tag(sync=True)
    #: The names, and how the last edit went. It is a trait, so that a notebook's saved widgets have it.
    _names = traitlets.Dict().tag(sync=True)

    def __init__(self, session: Session) -> None:
        super().__init__(_data=session.content.for_widget(session.adata), _names=session.edit({}))
        self._session = session
        self._shown = self._state()
        self.on_msg(self._answer)
        _TURNS.join(self)

    @property
    def code(self) -> str:
        """The call that rebuilds the whole annotation on a fresh copy of the AnnData."""
        return self._session.code

    def _state(self) -> tuple[int, str]:
        return store.fingerprint(self._session.adata, self._session.key), self._session.variable.warning

    def _answer(self, widget: Any, message: dict[str, Any], buffers: Any = None) -> None:
        self.send({"heard": True})
        if message.keys() & {"tile", "markers", "export", "values"}:
            self.send(self._session.look_up(message))
        else:
            _TURNS.take(self, message)

    def _edit(self, message: dict[str, Any]) -> None:
        reply = self._session.edit(message)
        self._shown = self._state()
        self.problem = reply["problem"]
        self._names = {"annotation": self._names.get("annotation"), "turn": self._names.get("turn", 0) + 1} | reply


class _Turns:
    """Cells and viewers take turns at the AnnData. ipykernel 7 answers widgets on another thread while a cell runs."""

    def __init__(self) -> None:
        self.viewers: WeakSet[Explorer] = WeakSet()
        self.waiting: deque[tuple[Explorer, dict[str, Any]]] = deque()
        self.lock, self.hooked, self.in_cell = threading.RLock(), False, False

    def join(self, viewer: Explorer) -> None:
        self.viewers.add(viewer)
        if not self.hooked and "IPython" in sys.modules and (shell := sys.modules["IPython"].get_ipython()) is not None:
            shell.events.register("pre_run_cell", self.begin_cell)
            shell.events.register("post_run_cell", self.end_cell)
            self.hooked, self.in_cell = True, _on_main_thread()

    def begin_cell(self, *_: object) -> None:
        with self.lock:
            self.in_cell = True

    def end_cell(self, *_: object) -> None:
        with self.lock:
            self.in_cell = False
            self._work()

    def take(self, viewer: Explorer, message: dict[str, Any]) -> None:
        with self.lock:
            self.waiting.append((viewer, message))
            if not self.in_cell or _on_main_thread():
                self._work()

    def _work(self) -> None:
        """Make the edits that wait, and bring each viewer up to date with what a cell or another viewer has done."""
        while self.waiting:
            viewer, message = self.waiting.popleft()
            viewer._edit(message)
        for viewer in list(self.viewers):
            if viewer.comm is not None and viewer._shown != viewer._state():
                viewer._edit({})


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


_TURNS = _Turns()
