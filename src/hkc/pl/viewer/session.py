"""One viewer's edits of an AnnData, which other viewers and cells may edit too."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from hkc._data import store
from hkc._data.annotation.marks.placing import Placing
from hkc._data.annotation.steps import Adopt, apply
from hkc._data.annotation.undo import Change
from hkc._data.annotation.viewer_steps import as_call, read_step
from hkc._data.display.layers import column_layer
from hkc._data.read.input import read_again
from hkc._data.read.slots import target_of
from hkc._data.settings import scanpy_threads
from hkc._pipeline.kept import spreader_for
from hkc._pipeline.spread import Lesson, Spreader, rows_to_name
from hkc.pl.viewer.layers import layer_values

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.result.base import Result
    from hkc.pl.viewer.content import Content


class _Edit(NamedTuple):
    change: Change
    calls: list[str]


@dataclass
class Session:
    """Each edit starts from what the AnnData holds now, and undoing it leaves alone what others have said since."""

    adata: AnnData
    key: str
    content: Content
    done: list[_Edit] = field(default_factory=list)
    undone: list[_Edit] = field(default_factory=list)
    _spreader: Spreader | None = None

    def __post_init__(self) -> None:
        self._placing = Placing(self.adata, self.content.result, check=False)
        self._spots = store.spots_of(self.adata)

    @property
    def code(self) -> str:
        """The calls that do what was done here. Only the last `spread` matters."""
        calls, spread = [call for edit in self.done for call in edit.calls], self._spread_call
        last = max((place for place, call in enumerate(calls) if call == spread), default=0)
        calls = [call for place, call in enumerate(calls) if call != spread or place == last]
        return "\n".join(["import shapely"] * any("shapely." in call for call in calls) + calls)

    @property
    def _spread_call(self) -> str:
        return f"hkc.tl.spread(adata, key={self.key!r})"

    def answer(self, message: dict[str, Any]) -> dict[str, Any]:
        """Do what the front end asks. An error in a callback would reach no one, so it becomes part of the answer."""
        reply: dict[str, Any] = {"ticket": message.get("ticket")}
        problem = ""
        try:
            result = self._current()
            with scanpy_threads(None):
                if "markers" in message and self.content.genes:
                    return {"markers": {message["markers"]: self.content.genes.markers(result, message["markers"])}}
                if "values" in message:
                    return {"values": self._values(message["kind"], message["values"])}
                if "travel" in message:
                    result = self._travel(result, back=message["travel"] == "undo")
                elif "step" in message or message.get("learn"):
                    result, problem = self._edit(result, message.get("step"), learn=message.get("learn", False))
            reply["annotation"] = self.content.annotation(result)
        except (ValueError, KeyError, TypeError) as error:
            problem = f"Not done: {error.args[0]}"
        history = {"undo": bool(self.done), "redo": bool(self.undone)}
        return reply | {"status": {"problem": problem, "code": self.code, "history": history}}

    def _current(self) -> Result:
        result = store.read(self.adata, self.key, quiet=True)
        if result.run != self.content.result.run or not store.spots_of(self.adata).equals(self._spots):
            raise ValueError("The regions or the spots have changed since this viewer was opened. Open a new one.")
        return result

    def _values(self, kind: str, title: str) -> dict[str, Any]:
        if kind == "gene" and self.content.genes:
            return self.content.genes.values([title], self.content.rows)
        return {f"column:{title}": layer_values(column_layer(self.adata, title), self.content.rows)}

    def _edit(self, result: Result, step: dict[str, Any] | None, *, learn: bool) -> tuple[Result, str]:
        new, calls, problem = result, [], ""
        if step is not None:
            new, calls = apply(result, *read_step(step, self._placing)), [as_call(step, self.key)]
        if learn and (step is None or step.keys() & {"mark", "branch"}):
            try:
                Lesson.of(new.annotation, rows := rows_to_name(new))
                self._spreader = self._spreader or spreader_for(self.adata, read_again(self.adata, new, rows), new)
                new, calls = apply(new, Adopt(self._spreader(new.annotation).annotation)), [*calls, self._spread_call]
            except (ValueError, KeyError) as error:  # the stroke is kept all the same
                few = "two names" in error.args[0]
                problem = "Learning begins once two names have spots." if few else f"Not learnt: {error.args[0]}"
        if calls:
            store.update(target_of(self.adata, copy=False), self.key, new)
            self.done.append(_Edit(Change.between(result.annotation, new.annotation), calls))
            self.undone.clear()
        return new, problem

    def _travel(self, result: Result, *, back: bool) -> Result:
        source, target = (self.done, self.undone) if back else (self.undone, self.done)
        if not source:
            return result
        change = source[-1].change
        result = apply(result, Adopt((change.reversed() if back else change).apply(result.annotation)))
        store.update(self.adata, self.key, result)
        target.append(source.pop())
        return result
