"""Steps as the viewer writes them down, and their revision by a later download. `docs/format.md` lists the kinds."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from hkc._data.annotation.marks.shapes import Shape
from hkc._data.annotation.names import Names
from hkc._data.annotation.steps import Adopt, Delete, Mark, NameRegions, Nest, Recolour, Rename, Step, apply
from hkc._data.annotation.viewer.undo import Change

if TYPE_CHECKING:
    from collections.abc import Mapping

    from hkc._data.annotation.base import Annotation
    from hkc._data.annotation.marks.placing import Placing
    from hkc._data.result.base import Result


Written = dict[str, Any]


def _geometry(step: Mapping[str, Any]) -> Any:
    depth = [] if step.get("z") is None else [step["z"]]
    points = [tuple(map(float, (x, y, *depth))) for x, y in step.get("polygon") or step["line"]]
    if "polygon" in step:
        # A lasso takes all that it encloses, however often it crosses or retraces itself.
        ring = shapely.unary_union(shapely.force_2d(shapely.LineString([*points, points[0]])))
        enclosed = shapely.union_all(shapely.get_parts(shapely.polygonize(shapely.get_parts(ring))))
        return shapely.force_3d(enclosed, *depth) if depth and not enclosed.is_empty else enclosed
    return shapely.LineString(points) if len(set(points)) > 1 else shapely.MultiPoint(points)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"a label must be text, got {value!r}")
    return value


def _knowing(name: Any) -> Mark:
    """A name may have been typed in the viewer, and not drawn yet."""
    return Mark([], Names().knowing([_text(name)]))


def read_step(step: Mapping[str, Any], placing: Placing) -> list[Step]:
    """What one entry of the viewer's list does."""
    steps: list[Step] = []
    if "mark" in step:
        shape = Shape(_text(step["mark"]), _geometry(step), step.get("library"))
        steps.append(Mark(placing.by_shapes([shape], float(step.get("width", 0)) or None)))
    elif "branch" in step:
        steps.append(NameRegions({step["branch"]: _text(step["name"])}))
    elif "rename" in step:
        steps.append(Rename({step["rename"]: _text(step["name"])}))
    elif "nest" in step:
        steps += [_knowing(step["nest"]), Nest({_text(step["parent"]): [step["nest"]]})]
    elif "delete" in step:
        steps += [_knowing(step["delete"]), Delete([step["delete"]])]
    elif "colours" not in step:
        raise ValueError(f"no step has the fields {list(step)}")
    # Only a colour that comes alone is the user's choice. The others are what the page showed.
    chosen = Recolour(dict(step.get("colours", ())), chosen=not steps)
    return [*steps, chosen, Recolour(dict(step.get("shown", ())), chosen=False)]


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
