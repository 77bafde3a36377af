"""GeoJSON, as QuPath 0.2 to 0.6 and other programs write it."""

from __future__ import annotations

import re
import warnings
from typing import TYPE_CHECKING, Any

import shapely

from hkc._data import logg
from hkc._data.annotation.marks.shapes import PIXELS, UNSAID, Shape, named_only, shape_of
from hkc._text import read_json

if TYPE_CHECKING:
    from pathlib import Path

_DETECTED, _FRAMES = ("cell", "detection", "tile"), ("tmacore", "root")


def _kind(feature: dict[str, Any]) -> str:
    """QuPath's kind of object, or nothing. Version 0.2 has it in the id, 0.3 in ``object_type``."""
    properties = feature.get("properties") or {}
    old = re.fullmatch(r"(?:Path)?(\w+)Object", str(feature.get("id")))
    kind = properties.get("objectType") or properties.get("object_type") or (old[1] if old else "")
    return str(kind).lower().replace("_", "")


def read_geojson(path: Path, column: str | None) -> list[Shape]:
    """The outlines. Detected cells count only if no outline has a name."""
    content = read_json(path)
    try:
        features = content if isinstance(content, list) else content.get("features", [content])
        drawn = [(_kind(feature), _shape(feature, column)) for feature in features if feature["geometry"]]
    except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"{path} is not GeoJSON with features ({error!r}). Export the annotations again.") from None
    # A core, and the class Region*, frame the work. Other classes with a star are tissue to be ignored.
    drawn = [(kind, shape) for kind, shape in drawn if kind not in _FRAMES and not (shape and shape.name == "Region*")]
    ignored = [shape for kind, shape in drawn if kind and shape and shape.classes and shape.name.endswith("*")]
    drawn = [(kind, shape) for kind, shape in drawn if not any(shape is other for other in ignored)]
    outlines, cells = ([shape for kind, shape in drawn if (kind in _DETECTED) == own] for own in (False, True))
    if any(outlines) and (n := sum(map(bool, cells))):
        warnings.warn(f"The outlines of {path} are used, and its {n} classified cells are not.", stacklevel=4)
    if ignored:
        logg.warning(f"QuPath ignores the classes {sorted({shape.name for shape in ignored})}, so they mark nothing")
    shapes = named_only(outlines if any(outlines) or not any(cells) else cells, path)
    logg.info(f"read {path.name} as {len(shapes)} {'cells' if shapes[0].detected else 'shapes'}")
    return [_without(shape, ignored) for shape in shapes]


def _shape(feature: dict[str, Any], column: str | None) -> Shape | None:
    properties, kind = feature.get("properties") or {}, _kind(feature)
    if (shape := shape_of(properties, shapely.geometry.shape(feature["geometry"]), column)) is None:
        return None
    # Our own outlines have QuPath's layout, but the unit of the positions.
    ours = shape.classes[-1:] == (shape.title,) or "patch" in properties
    return shape._replace(unit="" if ours else PIXELS if kind else UNSAID, detected=kind in _DETECTED)


def _without(shape: Shape, ignored: list[Shape]) -> Shape:
    """Less the ignored tissue that was outlined within it."""
    inner = [own.geometry for own in ignored if 0 < own.geometry.area < shape.geometry.area]
    if not inner:
        return shape
    return shape._replace(geometry=shapely.make_valid(shape.geometry) - shapely.union_all(shapely.make_valid(inner)))
