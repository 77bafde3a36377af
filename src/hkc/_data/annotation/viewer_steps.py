"""Steps as the viewer writes them down. `docs/format.md` lists the kinds."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import shapely

from hkc._data.annotation.marks.files import Shape
from hkc._data.annotation.steps import Mark, NameRegions, Recolour, Rename, Step

if TYPE_CHECKING:
    from collections.abc import Mapping

    from hkc._data.annotation.marks.placing import Placing


def _geometry(step: Mapping[str, Any]) -> tuple[str, list[tuple[float, ...]]]:
    depth = [] if step.get("z") is None else [step["z"]]
    points = [tuple(map(float, (x, y, *depth))) for x, y in step.get("polygon") or step["line"]]
    return ("Polygon" if "polygon" in step else "LineString" if len(set(points)) > 1 else "MultiPoint"), points


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"a name must be text, got {value!r}")
    return value


def read_step(step: Mapping[str, Any], placing: Placing) -> list[Step]:
    """What one entry of the viewer's list does."""
    steps: list[Step] = []
    if "mark" in step:
        kind, points = _geometry(step)
        shape = Shape(_text(step["mark"]), getattr(shapely, kind)(points), step.get("library"))
        steps.append(Mark(placing.by_shapes([shape], float(step.get("width", 0)) or None)))
    elif "branch" in step:
        steps.append(NameRegions({step["branch"]: _text(step["name"])}))
    elif "rename" in step:
        steps.append(Rename({step["rename"]: _text(step["name"])}))
    # The colour that comes with a new name is the viewer's, and not the user's choice.
    return [*steps, Recolour(dict(step.get("colours", ())), chosen=not steps)]


def as_call(step: Mapping[str, Any], key: str) -> str:
    """The code that does what a step does."""
    palette = f", palette={dict(step['colours'])!r}" if step.get("colours") else ""
    if "mark" not in step:
        names = {step.get("branch", step.get("rename")): step["name"]} if "name" in step else {}
        return f"hkc.tl.annotate(adata, {names!r}, key={key!r}{palette})"
    kind, points = _geometry(step)
    options = {"key": key, "library_id": step.get("library"), "width": step.get("width"), "check": False}
    arguments = ", ".join(f"{name}={value!r}" for name, value in options.items() if value is not None)
    call = f"hkc.tl.mark(adata, {{{step['mark']!r}: shapely.{kind}({points})}}, {arguments})"
    return f"{call}\nhkc.tl.annotate(adata, {{}}, key={key!r}{palette})" if palette else call
