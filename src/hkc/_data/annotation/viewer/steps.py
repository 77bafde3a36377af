"""Steps as the viewer writes them down. `docs/format.md` lists the kinds."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import shapely

from hkc._data.annotation.marks.shapes import Shape
from hkc._data.annotation.names import Names
from hkc._data.annotation.steps import Delete, Mark, NameRegions, Nest, Recolour, Rename, Step

if TYPE_CHECKING:
    from collections.abc import Mapping

    from hkc._data.annotation.marks.placing import Placing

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
