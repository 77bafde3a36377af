"""QuPath's formats: GeoJSON as its versions 0.2 to 0.6 write it, and derived classes as nested labels.

QuPath has "Tumor: Positive" beside "Stroma: Positive", and a name has one parent. So a derived class keeps its whole
title as its name, unless its last part is known to be a name of ours.
"""

from __future__ import annotations

import re
import warnings
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import shapely

from hkc._data import logg
from hkc._data.annotation.marks.shapes import PIXELS, UNSAID, Shape, named_only, shape_of
from hkc._data.annotation.names import Entry, Names
from hkc._text import read_json

if TYPE_CHECKING:
    from collections.abc import Sequence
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


def _whole_titles(parts: Sequence[str]) -> tuple[str, ...]:
    return tuple(accumulate(parts, lambda above, part: f"{above}: {part}"))


def classification(lineage: Sequence[str]) -> dict[str, Any]:
    """The class of the last name of `lineage`, as QuPath's GeoJSON has it."""
    parts = lineage[-1].split(": ")
    parts = parts if len(lineage) > 1 and _whole_titles(parts) == tuple(lineage) else list(lineage)
    title = ": ".join(parts)
    return {"name": title, "names": parts} if ": " in title else {"name": title}


def with_classes(shapes: list[Shape], names: Names) -> tuple[list[Shape], Names]:
    """The shapes under their final names, and what their classes say of those names. `names` are known already."""
    # Our own outlines are titled by the last part of their class.
    ours = {shape.classes for shape in shapes if shape.classes[-1:] == (shape.title,)}
    ours = {own for own in ours if sum(other[-1] == own[-1] for other in ours) == 1} | set(map(names.lineage, names))
    ours |= {own[:end] for own in ours for end in range(1, len(own))}
    named, entries, parents = [], [], []
    for shape in shapes:
        lineage = (shape.classes if shape.classes in ours else _whole_titles(shape.classes)) or (shape.name,)
        named.append(shape._replace(name=lineage[-1]))
        *above, (name, entry) = zip(lineage, map(Entry, ("", *lineage)), strict=False)
        entries.append((name, entry._replace(colour=shape.colour or "", chosen=bool(shape.colour))))
        parents += above
    entries.sort(key=lambda pair: not pair[1].colour)
    return named, Names.merged([*entries, *parents]).ordered([shape.name for shape in named])
