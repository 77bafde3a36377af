"""Something drawn, and how its properties name it."""

from __future__ import annotations

import ast
import json
import unicodedata
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from hkc._data.display.colours import as_hex

#: Where a shape's name may be, the best first.
NAME_FIELDS = ("classification", "class", "name", "label", "annotation", "region", "group", "selection")
#: The units that a file may be known to have.
MICRONS, PIXELS = "microns", "pixels"
#: The unit of a file that does not say it.
UNSAID = "unsaid"


class Shape(NamedTuple):
    """Something drawn."""

    name: str
    geometry: Any
    library: str | None = None
    colour: str | None = None
    #: The parts of a derived class of QuPath, the coarsest first, and the object's own name.
    classes: tuple[str, ...] = ()
    title: str = ""
    unit: str = ""
    #: Whether it is a detected cell, which may be far smaller than a spot.
    detected: bool = False


def shape_of(properties: Mapping[str, Any], geometry: Any, column: str | None = None) -> Shape | None:
    """A shape by the property `column`, or by its class or else its name; None if it has none."""
    fields = {str(field).lower(): value for field, value in properties.items()}
    colour, classes = fields.get("color"), tuple[str, ...]()
    if isinstance(found := _parsed(fields.get("classification")), Mapping):
        colour = found.get("color", found.get("colorRGB"))
        classes = tuple(filter(None, map(composed, map(str.strip, _classes(found)))))
        fields["classification"] = ": ".join(classes)
    if column is not None and column.lower() != "classification":
        colour, classes = None, ()
    names = (
        str(value).strip()
        for field in (NAME_FIELDS if column is None else [column.lower()])
        if pd.api.types.is_scalar(value := fields.get(field)) and pd.notna(value)
    )
    if (
        name := next((name for name in names if name.lower() not in ("", "unclassified", "nan", "<na>")), None)
    ) is None:
        return None
    library = None if pd.isna(library := fields.get("library_id")) else str(library)
    return Shape(composed(name), geometry, library, _colour(colour), classes, composed(str(fields.get("name") or "")))


def _parsed(classification: Any) -> Any:
    """GeoPandas and other tools hand on a class as text, in JSON or as Python prints it."""
    for parse in (json.loads, ast.literal_eval) if str(classification).startswith("{") else ():
        with suppress(TypeError, ValueError, SyntaxError, RecursionError, MemoryError):
            return parse(classification)
    return classification


def _classes(classification: Mapping[str, Any]) -> list[str]:
    """QuPath lists the parts of a derived class from version 0.4. Before, it joined them, or nested the parent."""
    if classification.get("names") is not None and len(classification["names"]):
        return list(map(str, classification["names"]))
    parent = classification.get("parentClass")
    above, own = (
        _classes(parent) if isinstance(parent, Mapping) else [],
        str(classification.get("name") or "").split(": "),
    )
    return own if own[:-1] == above else above + own


def _colour(colour: Any) -> str | None:
    """Before 0.4, QuPath packs red, green and blue into one number."""
    if isinstance(colour, int):
        return f"#{colour & 0xFFFFFF:06x}"
    if isinstance(colour, list) and len(colour) == 3 and all(isinstance(part, int) for part in colour):
        colour = [part / 255 for part in colour]
    return None if colour is None else next(iter(as_hex([colour])), None)


def composed(name: str) -> str:
    """A Mac may write é as two characters, which would make it another name than the one typed."""
    return unicodedata.normalize("NFC", name).replace("\xa0", " ")


def named_only(shapes: list[Shape | None], place: object) -> list[Shape]:
    """Leave out the shapes without a name, and say so."""
    if not (named := [shape for shape in shapes if shape is not None]):
        raise ValueError(
            f"No shape of {place}  has a label. Give each a property among {list(NAME_FIELDS[:4])}, or pass another "
            "as `column`."
        )
    if len(named) < len(shapes):
        warnings.warn(f"Left out {len(shapes) - len(named)} shape(s) of {place} with no class or name.", stacklevel=5)
    return named
