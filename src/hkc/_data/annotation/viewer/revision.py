"""Bring an AnnData from one download of a piece of work to another."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hkc._data.annotation.steps import Adopt, Delete, Rename, apply
from hkc._data.annotation.viewer.steps import read_step
from hkc._data.annotation.viewer.undo import Change

if TYPE_CHECKING:
    from hkc._data.annotation.base import Annotation
    from hkc._data.annotation.marks.placing import Placing
    from hkc._data.annotation.viewer.steps import Written
    from hkc._data.result.base import Result


def _played(result: Result, steps: list[Written], placing: Placing) -> Result:
    for step in steps:
        result = apply(result, *read_step(step, placing))
    return result


def merged(earlier: list[Written], steps: list[Written], known: list[str]) -> list[Written]:
    """The `earlier` steps of a piece of work, less those that this editor knew and has undone, and then the new ones.

    So the steps that another person added to the same file stay.
    """
    before, now = ({step.get("id", str(place)): step for place, step in enumerate(own)} for own in (earlier, steps))
    undone = set(known) - set(now)
    return [step for id, step in (before | now).items() if id not in undone]


def revised(
    result: Result, start: Annotation, earlier: list[Written], steps: list[Written], placing: Placing
) -> Result:
    """`result`, which has the `earlier` steps, with `steps` in their place. The page began with the names `start`.

    What was said in Python in between stays, unless a new step says otherwise.
    """
    n = next(i for i, (a, b) in enumerate(zip([*earlier, 0], [*steps, 1], strict=False)) if a != b)
    if not earlier:
        return _played(result, steps, placing)
    page = shared = _played(apply(result, Adopt(start)), steps[:n], placing)
    ways_back: list[Rename | Change] = []
    for step in earlier[n:]:
        before, page = page.annotation, _played(page, [step], placing)
        # A rename is undone also on the spots that have learnt the name since.
        plain = "rename" in step and step["name"] not in before.names
        ways_back.append(Rename({step["name"]: step["rename"]}) if plain else Change.between(page.annotation, before))
    for way in ways_back[::-1]:
        result = apply(result, way if isinstance(way, Rename) else Adopt(way.apply(result.annotation)))
    now = result.annotation
    gone = set(page.annotation.names) - {*shared.annotation.names, *now.used(now.marks), *now.used(now.branches)}
    result = apply(result, Delete([name for name in now.names if name in gone]))
    return _played(apply(result, Adopt(_refilled(result.annotation, start, shared.annotation))), steps[n:], placing)


def _refilled(now: Annotation, start: Annotation, page: Annotation) -> Annotation:
    """With the page's own marks and named branches again, where `now` has lost them."""
    names = now.names.knowing([*page.names, *start.names])
    for name in page.names.grouped:
        names = names if name in now.names else names.changed([name], **page.names[name]._asdict())
    filled, start, page, layers = now.under(names), start.under(names), page.under(names), {}
    for layer in ("marks", "branches"):
        own, theirs = getattr(filled, layer), getattr(page, layer)
        layers[layer] = np.where((own < 0) & (theirs != getattr(start, layer)), theirs, own)
    filled = replace(filled, **layers)
    used = {own for layer in layers.values() for name in filled.used(layer) for own in names.lineage(name)}
    return filled.under(names.without(set(names) - {*now.names, *used}))
