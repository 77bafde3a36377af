"""One viewer's edits of an AnnData, which other viewers and cells may edit too."""

from __future__ import annotations

import json
import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hkc._data import store
from hkc._data.annotation.marks.placing import Placing
from hkc._data.annotation.steps import Adopt, apply
from hkc._data.annotation.viewer.snapshot import take_snapshot
from hkc._data.annotation.viewer.steps import read_step
from hkc._data.annotation.viewer.undo import Change
from hkc._data.display.layers import column_layer
from hkc._data.read.input import read_again
from hkc._data.read.slots import target_of
from hkc._data.settings import scanpy_threads
from hkc._pipeline.cache import SharedEmbedding
from hkc._pipeline.propagation import classes_of, propagate, rows_to_label
from hkc.pl.viewer.layers import layer_values
from hkc.pl.viewer.variable import Variable

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.annotation.viewer.steps import Written
    from hkc._data.result.base import Result
    from hkc.pl.viewer.content import Content


class _Edit(NamedTuple):
    change: Change
    step: Written


@dataclass
class Session:
    """Each edit starts from what the AnnData holds now, and undoing it leaves alone what others have said since."""

    adata: AnnData
    key: str
    content: Content
    variable: Variable
    done: list[_Edit] = field(default_factory=list)
    undone: list[_Edit] = field(default_factory=list)
    _embedding: SharedEmbedding | None = None

    def __post_init__(self) -> None:
        grids = {(panel.section.library, panel.section.z): panel.grid for panel in self.content.panels}
        self._placing = Placing(self.adata, self.content.result, check=False, grids=grids)
        self._spots = store.spots_of(self.adata)

    @property
    def text(self) -> str:
        """A file of names that holds the whole annotation, wherever it was made."""
        annotation = store.read(self.adata, self.key, quiet=True).annotation
        snapshot = take_snapshot(annotation, store.spots_of(self.adata), confidences=True)
        heading = self.content.heading
        return json.dumps({"format": heading["format"], "annotation": snapshot} | heading, separators=(",", ":"))

    @property
    def code(self) -> str:
        """The call that rebuilds it."""
        return f"hkc.tl.annotate({self.variable.name}, key={self.key!r}, names={self.text!r})"

    def look_up(self, message: dict[str, Any]) -> dict[str, Any]:
        """Answer a question. An error in a callback would reach no one, so it becomes the answer."""
        content = self.content
        try:
            result = self._current()
            with scanpy_threads(None):
                if "tile" in message:
                    panel, *place = map(int, message["tile"].split("/"))
                    stain = content.panels[panel].stain
                    return {"tiles": {message["tile"]: stain and stain.tile(*place)}}
                if "markers" in message and content.genes:
                    return {"markers": {message["markers"]: content.genes.markers(result, message["markers"])}}
                if "export" in message:
                    return {message["export"]: self.code if message["export"] == "code" else self.text}
                if message["kind"] == "gene" and content.genes:
                    return {"values": content.genes.values([message["values"]], content.rows)}
                layer = column_layer(self.adata, message["values"])
                return {"values": {f"column:{message['values']}": layer_values(layer, content.rows)}}
        except (ValueError, KeyError, TypeError) as error:
            return {"problem": f"Not shown: {error.args[0]}"}

    def edit(self, message: dict[str, Any]) -> dict[str, Any]:
        """Take a step, undo or redo one, or only look, and say how things then are."""
        reply: dict[str, Any] = {"ticket": message.get("ticket"), "problem": ""}
        try:
            result = self._current()
        except (ValueError, KeyError) as error:
            return reply | {"problem": error.args[0], "closed": True}
        try:
            # A warning in a callback would reach no one either.
            with scanpy_threads(None), warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always", UserWarning)
                if "travel" in message:
                    result, reply["travelled"] = self._travel(result, message["travel"])
                elif "step" in message or message.get("learn"):
                    result, outcome = self._edit(result, message)
                    reply |= outcome
            reply["problem"] = reply["problem"] or next(
                (str(one.message) for one in said if one.category is UserWarning), ""
            )
        except Exception as error:  # whatever it is, the page must hear that its stroke was not stored
            reply["problem"] = f"Not done: {error.args[0] if error.args else repr(error)}"
        reply["problem"] = reply["problem"] or self.variable.warning
        history = {"undo": bool(self.done), "redo": bool(self.undone)}
        return reply | {"annotation": self.content.annotation(result), "history": history, "closed": False}

    def _current(self) -> Result:
        result = store.read(self.adata, self.key, quiet=True)
        if result.run != self.content.result.run or not store.spots_of(self.adata).equals(self._spots):
            raise ValueError("The regions or the spots have changed since this viewer was opened. Open a new one.")
        return result

    def _edit(self, result: Result, message: dict[str, Any]) -> tuple[Result, dict[str, str]]:
        step, said = message.get("step"), {}
        new = result if step is None else apply(result, *read_step(step, self._placing))
        merged = len(new.annotation.names) < len(result.annotation.names)
        if message.get("learn") and (step is None or merged or step.keys() & {"mark", "branch", "nest", "delete"}):
            try:
                new, said["note"] = self._learn(new, message.get("library"))
            except (ValueError, KeyError) as error:  # the stroke is kept all the same
                said["problem"] = f"Not learnt: {error.args[0]}"
        if new is not result:
            store.update(target_of(self.adata, copy=False), self.key, new)
            self.done.append(_Edit(Change.between(result.annotation, new.annotation), step or {}))
            self.undone.clear()
        return new, said

    def _learn(self, result: Result, library: str | None) -> tuple[Result, str]:
        """Relabel `library` and the sections without marks, or else all, and say which."""
        annotation, where, note = result.annotation, None, ""
        if len(classes_of(result)) < 2:
            if not (annotation.learnt >= 0).any():
                return result, ""
            unlearnt = replace(annotation, learnt=np.full_like(annotation.learnt, -1), confidence=None, coarser=None)
            return apply(result, Adopt(unlearnt)), ""
        if library is not None:
            libraries = self._placing.libraries
            kept = set(libraries[annotation.marks[libraries.index] >= 0]) - {library}
            where = np.ones(len(result.leaves), bool)
            where[libraries.index[libraries.isin(kept)]] = False
            unmarked = libraries.nunique() - len(kept) - 1
            note = f"Relabelled {library}" + f" and the {unmarked} section(s) without marks" * bool(unmarked)
            note += f"; {len(kept)} marked section(s) stay as they are." if kept else "."
        if self._embedding is None:
            input = read_again(self.adata, result, rows_to_label(result))
            self._embedding = SharedEmbedding(input, result.params).cache_with(self.adata)
        return apply(result, Adopt(propagate(result, self._embedding, where).annotation)), note

    def _travel(self, result: Result, way: str) -> tuple[Result, tuple[str, Written] | None]:
        source, target = (self.done, self.undone) if way == "undo" else (self.undone, self.done)
        if not source:
            return result, None
        change, step = source[-1]
        result = apply(result, Adopt((change.reversed() if way == "undo" else change).apply(result.annotation)))
        store.update(self.adata, self.key, result)
        target.append(source.pop())
        return result, (way, step)
