"""What someone did in the viewer, step by step. `docs/format.md` lists the kinds."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import shapely

from hkc._data.annotation.marks.files import Shape
from hkc._data.result.levels import name_regions, with_palette

if TYPE_CHECKING:
    from collections.abc import Mapping

    from hkc._data.annotation.base import Annotation
    from hkc._data.annotation.marks.placing import Placing
    from hkc._data.result.base import Result


def _geometry(step: Mapping[str, Any]) -> tuple[str, list[tuple[float, ...]]]:
    depth = [] if step.get("z") is None else [step["z"]]
    points = [tuple(map(float, (x, y, *depth))) for x, y in step.get("polygon") or step["line"]]
    return ("Polygon" if "polygon" in step else "LineString" if len(set(points)) > 1 else "MultiPoint"), points


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"a name must be text, got {value!r}")
    return value


def apply_step(result: Result, step: Mapping[str, Any], placing: Placing) -> Annotation:
    """The annotation of `result` after one step."""
    said = result.said
    if "mark" in step:
        kind, points = _geometry(step)
        shape = Shape(_text(step["mark"]), getattr(shapely, kind)(points), step.get("library"))
        said = said.marked(placing.by_shapes([shape], float(step.get("width", 0)) or None))
    elif "branch" in step:
        said = name_regions(result, {step["branch"]: _text(step["name"])})
    elif "rename" in step:
        said = said.renamed({step["rename"]: _text(step["name"])})
    return with_palette(replace(result, annotation=said), dict(step.get("colours", ())), strict=False)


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
