"""Marks as QuPath, Loupe Browser and Xenium Explorer export them."""

from __future__ import annotations

import csv
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
import shapely

from hkc._data.display.colours import as_hex
from hkc._text import open_text, read_json

if TYPE_CHECKING:
    from pathlib import Path

#: Where a shape's name may be, the best first.
NAME_FIELDS = ("classification", "class", "name", "label", "annotation", "region", "group", "selection")
_ID_FIELDS = ("barcode", "barcodes", "cell_id", "spot")
#: Xenium Explorer's measurements of a cell, which name nothing.
_MEASURES = re.compile(r"color|transcripts|area.*|[xy](_coordinate)?|.*_confidence")


class Shape(NamedTuple):
    """Something drawn."""

    name: str
    geometry: Any
    library: str | None = None
    colour: str | None = None
    #: The parts of a derived class of QuPath, the coarsest first, and the object's own name.
    classes: tuple[str, ...] = ()
    title: str = ""


def shape_of(properties: Mapping[str, Any], geometry: Any) -> Shape | None:
    """A shape by its class or else its name; None if it has neither."""
    fields = {str(field).lower(): value for field, value in properties.items()}
    colour, classes = fields.get("color"), tuple[str, ...]()
    if isinstance(found := fields.get("classification"), Mapping):
        colour, classes = found.get("color"), tuple(filter(None, map(_composed, map(str.strip, _classes(found)))))
        fields["classification"] = ": ".join(classes)
    names = (
        str(value).strip()
        for field in NAME_FIELDS
        if pd.api.types.is_scalar(value := fields.get(field)) and pd.notna(value)
    )
    if (name := next((name for name in names if name not in ("", "Unclassified")), None)) is None:
        return None
    library = fields.get("library_id")
    colours = as_hex([[part / 255 for part in colour]] if _is_rgb(colour) else [colour]) if colour is not None else []
    library, colour = None if pd.isna(library) else str(library), colours[0] if colours else None
    return Shape(_composed(name), geometry, library, colour, classes, _composed(str(fields.get("name") or "")))


def _classes(classification: Mapping[str, Any]) -> list[str]:
    """QuPath lists the parts of a derived class from version 0.4. Before, it joined them, or nested the parent."""
    if classification.get("names"):
        return list(map(str, classification["names"]))
    parent = classification.get("parentClass")
    return (_classes(parent) if isinstance(parent, Mapping) else []) + str(classification.get("name") or "").split(": ")


def _composed(name: str) -> str:
    """A Mac may write é as two characters, which would make it another name than the one typed."""
    return unicodedata.normalize("NFC", name)


def _is_rgb(colour: Any) -> bool:
    return isinstance(colour, list) and len(colour) == 3 and all(isinstance(part, int) for part in colour)


def named_only(shapes: list[Shape | None], place: object) -> list[Shape]:
    """Leave out the shapes without a name, and say so."""
    if not (named := [shape for shape in shapes if shape is not None]):
        raise ValueError(f"No shape of {place} has a name. Give each one of the properties {list(NAME_FIELDS[:4])}.")
    if len(named) < len(shapes):
        warnings.warn(f"Left out {len(shapes) - len(named)} shape(s) of {place} with no class or name.", stacklevel=5)
    return named


def read_file(path: Path) -> list[Shape] | pd.Series:
    """Shapes, or names by the ids of spots."""
    with open_text(path) as text:
        start = text.read(256).lstrip()[:1]
    return _read_geojson(path) if start and start in "{[" else _read_table(path)


def _read_geojson(path: Path) -> list[Shape]:
    content = read_json(path)
    try:
        features = content if isinstance(content, list) else content.get("features", [content])
        drawn = [(feature.get("properties") or {}, feature["geometry"]) for feature in features]
        # QuPath may export every detected cell beside the outlines.
        outlines = [pair for pair in drawn if pair[0].get("objectType") not in ("cell", "detection", "tile")]
        shapes = [shape_of(own, shapely.geometry.shape(geometry)) for own, geometry in outlines or drawn if geometry]
    except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"{path} is not GeoJSON with features ({error!r}). Export the annotations again.") from None
    return named_only(shapes, path)


def _plain(field: str) -> str:
    return re.sub(r"[\s.-]+", "_", field.strip().lower())


def _read_table(path: Path) -> list[Shape] | pd.Series:
    with open_text(path) as text:
        lines = text.readlines()
    title = next(
        (m[1].strip(' ",;\t\n') for line in lines[:20] if (m := re.match(r'"?#Selection name\s*:(.*)', line))), None
    )
    for place, line in enumerate(lines[:20]):
        for separator in ",;\t|" if not line.lstrip('"').startswith("#") else "":
            header = [_plain(field) for field in next(csv.reader([line], delimiter=separator), [])]
            if {"x", "y"} <= set(header) or set(header) & set(_ID_FIELDS) or (header[:1] == [""] and any(header)):
                return _from_rows(path, header, _rows(path, lines[place + 1 :], separator, header), title)
    raise ValueError(
        f"{path} has no column of barcodes or cell ids, and no columns X and Y. Marks are GeoJSON, or a CSV as Loupe "
        "Browser or Xenium Explorer exports it."
    )


def _rows(path: Path, lines: list[str], separator: str, header: list[str]) -> list[list[str]]:
    try:
        rows = [
            [field.strip(" \t\xa0\x1a") for field in row]
            for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)
        ]
    except csv.Error as error:
        raise ValueError(f"{path} is damaged ({error}). Export it again.") from None
    rows = [row for row in rows if any(row) and not row[0].startswith("#")]
    if not rows:
        raise ValueError(f"{path} has no rows under its header. Select something, and export it again.")
    if wide := [row for row in rows if any(row[len(header) :])]:
        raise ValueError(f"The row {wide[0]} of {path} is wider than its header. Put a name with a comma in quotes.")
    return [row + [""] * (len(header) - len(row)) for row in rows]


def _from_rows(path: Path, header: list[str], rows: list[list[str]], title: str | None) -> list[Shape] | pd.Series:
    if (ids := next((header.index(field) for field in _ID_FIELDS[:-1] if field in header), None)) is None:
        if {"x", "y"} <= set(header):
            return _outlines(path, [dict(zip(header, row, strict=False)) for row in rows], title or path.stem)
        ids = 0
    # A selection's table lists each cell's cluster too, but what the user named is the selection.
    title = title or (path.stem if "transcripts" in header and "selection" not in header else None)
    others = [place for place, field in enumerate(header) if place != ids and field and not _MEASURES.fullmatch(field)]
    others = [place for place in others if header[place] in NAME_FIELDS or header[place].endswith("_name")][
        :1
    ] or others
    if title is None and len(others) > 1:
        raise ValueError(
            f"{path} has several columns that could hold the names: {[header[i] for i in others]}. Keep one."
        )
    names = [title or path.stem if title or not others else _typed(row[others[0]]) for row in rows]
    return pd.Series(list(map(_composed, names)), [_typed(row[ids]) for row in rows], object).replace({"": None})


def _typed(text: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running it."""
    return text[1:] if re.match(r"'\s*[=+@-]", text) else text


def _number(text: str) -> float:
    if not math.isfinite(number := float(text.replace(",", "."))):
        raise ValueError(repr(text))
    return number


def _outlines(path: Path, rows: list[dict[str, str]], title: str) -> list[Shape]:
    shapes = []
    for selection, group in groupby(rows, lambda row: row.get("selection", title)):
        corners = list(group)
        try:
            points = [[_number(row[axis]) for axis in "xy"] for row in corners]
        except ValueError as error:
            raise ValueError(f"{path} has a corner of {selection!r} that is no number ({error}). Fix it.") from None
        kind = shapely.Polygon if len(points) > 2 else shapely.LineString if len(points) > 1 else shapely.MultiPoint
        shapes.append(shape_of(corners[0] | {"selection": selection, "color": None}, kind(points)))
    return named_only(shapes, path)
