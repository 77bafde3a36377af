"""Tables of marks: spots with their names, corners of outlines, or points. A table is taken if one reading fits it."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import shapely

from hkc._data import logg
from hkc._data.annotation.marks.shapes import (
    MICRONS,
    NAME_FIELDS,
    PIXELS,
    UNSAID,
    Shape,
    composed,
    named_only,
    shape_of,
)
from hkc._data.annotation.names import MAX_NAMES
from hkc._text import Table, is_missing, plain

if TYPE_CHECKING:
    from collections.abc import Iterator
    from pathlib import Path

    from hkc._data.annotation.marks.placing import Placing
    from hkc._types import Array

_IDS = ("barcode", "barcodes", "cell_id", "spot")
_NUMBER = re.compile(r"[+\u2212-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_MEASURE = re.compile(r"confidence|malignancy|transcripts|area|count|distance|margin|score|in_tissue|array_")
#: An open path with this many points that does not cross itself was drawn, and not clicked.
_DRAWN = 12
_COLOUR = re.compile(r"#[0-9a-fA-F]{6,8}")


class _Sheet(NamedTuple):
    """A table's text, by the numbers of its lines and under plain titles. What is missing is empty."""

    table: Table
    cells: pd.DataFrame
    #: The selection that a note above the header names.
    selection: str | None

    @classmethod
    def read(cls, path: Path, placing: Placing) -> _Sheet:
        def is_row(fields: list[str]) -> bool:
            return sum(bool(_NUMBER.fullmatch(field)) for field in fields) > 1 or any(map(placing.ids.has, fields))

        table, rows = Table.of_text(path, is_row), {}
        for number, line in table.lines:
            fields = table.fields(number, line, padded=True)
            # R puts a name in quotes, also the name NA.
            rows[number] = [
                "" if field in ("nan", "<NA>") or (is_missing(field) and f'"{field}"' not in line) else field
                for field in fields
            ]
        titles = [plain(title) or f"column_{place + 1}" for place, title in enumerate(table.header)]
        cells = pd.DataFrame(list(rows.values()), list(rows), titles, object)
        if (cells := cells.loc[:, (cells != "").any() | cells.columns.isin(["x", "y"])]).columns.has_duplicates:
            raise ValueError(f"{path} has several columns of one title: {table.header}. Keep one of each.")
        notes = (re.match(r'"?#Selection name\s*:(.*)', note) for note in table.notes)
        return cls(table, cells, next((composed(note[1].strip(' ",;\t')) for note in notes if note), None))

    @property
    def path(self) -> Path:
        return self.table.path

    def title(self, column: str) -> str:
        return next((title for title in self.table.header if plain(title) == column), column)

    def positions(self) -> Array:
        xy = np.array([[self.table.number(text, line) for line, text in self.cells[axis].items()] for axis in "xy"]).T
        if (missing := np.isnan(xy).any(axis=1)).any():
            raise ValueError(f"Line {self.cells.index[missing][0]} of {self.path} lacks its X or Y. Fix it.")
        return xy

    def could_name(self, column: str) -> bool:
        """Whether a column is neither of colours nor of measurements."""
        values = self.cells[column][self.cells[column] != ""].drop_duplicates()
        # Labels repeat, though they may be numbers such as 2.1. Measurements seldom do.
        fractions = any(re.search(r"[.,]\d*[1-9]", value) for value in values)
        many = len(values) > min(MAX_NAMES, len(self.cells) / 3) and (fractions or len(values) > 50)
        measured = all(map(_NUMBER.fullmatch, values)) and (many or _MEASURE.search(column) is not None)
        return not (measured or all(map(_COLOUR.fullmatch, values)) or column in ("x", "y", "color"))


class ByLibrary(NamedTuple):
    """For each library, labels by the ids of its spots."""

    labels: dict[str, pd.Series]


def read_table(path: Path, placing: Placing, column: str | None) -> list[Shape] | pd.Series | ByLibrary:
    """Shapes, or names by the ids of spots."""
    sheet = _Sheet.read(path, placing)
    if column is not None and plain(column) not in sheet.cells:
        raise ValueError(f"`column={column!r}` is not in {path}, or is empty. It has {sheet.table.header}.")
    column, placed = column and plain(column), {"x", "y"} <= set(sheet.cells)
    sheet, libraries = _split_off_libraries(sheet, placing, column)
    if libraries is not None and placing.library_id is None and libraries.nunique():
        first = libraries.iloc[0]
        ids = _id_column(
            sheet._replace(cells=sheet.cells[libraries == first]), replace(placing, library_id=first), placed=placed
        )
    else:
        ids = _id_column(sheet, placing, placed=placed)
    if ids is not None:
        names = _names(sheet, column, [ids], f"spots by {sheet.title(ids)!r}")
        names = names.set_axis(pd.Index(sheet.cells[ids].map(_typed), name=ids)).mask(lambda own: own == "")
        if libraries is None:
            return names
        return ByLibrary({str(library): own for library, own in names.groupby(libraries.to_numpy()) if own.count()})
    if libraries is not None and placed:
        parts = (
            _shapes(sheet._replace(cells=own), replace(placing, library_id=str(library)), column)
            for library, own in sheet.cells.groupby(libraries)
        )
        return [shape for part in parts for shape in part]
    if not placed:
        raise ValueError(
            f"{path} has no column of barcodes or cell ids, and no columns X and Y. Marks are GeoJSON, or a CSV as "
            "Loupe Browser or Xenium Explorer exports it."
        )
    return _shapes(sheet, placing, column)


def _split_off_libraries(sheet: _Sheet, placing: Placing, column: str | None) -> tuple[_Sheet, pd.Series | None]:
    """The rows that are meant, without a column that names their libraries; and that column."""
    known = set(placing.libraries.cat.categories)
    titles = [plain(str(placing.result.params.get("library_key", ""))), "library_id", "library", "sample", "section"]
    for title in (own for own in dict.fromkeys(titles) if own in sheet.cells and own != column):
        values, rest = sheet.cells[title].map(_typed), sheet._replace(cells=sheet.cells.drop(columns=title))
        if (meant := values.isin(known if placing.library_id is None else [str(placing.library_id)])).any():
            if placing.library_id is None and not meant.all():
                warnings.warn(f"{(~meant).sum()} rows of {sheet.path} are of unknown libraries.", stacklevel=6)
            return rest._replace(cells=rest.cells[meant]), values[meant]
        if values.nunique() > 1 or (values.iloc[0] in known and len(known) > 1):
            raise ValueError(
                f"{sheet.path} has rows of the libraries {list(values.unique()[:5])}, and none of them is "
                f"{placing.library_id or 'known here'!r}. Check `library_id`, or keep only this section's rows."
            )
        return rest, None
    return sheet, None


def _shapes(sheet: _Sheet, placing: Placing, column: str | None) -> list[Shape]:
    path, xy = sheet.path, sheet.positions()
    said = " ".join(note for note in sheet.table.notes if "#Selection name" not in note)
    groups = next((own for own in ("selection", "id", column, *NAME_FIELDS) if own in sheet.cells), None)
    keys = sheet.cells[groups].to_numpy() if groups else np.zeros(len(xy))
    rings = [ring for _, run in groupby(range(len(xy)), keys.__getitem__) for ring in _rings(xy, list(run))]
    # QuPath's counting tool writes this header.
    counted = sheet.table.header[:2] == ["x", "y"] and sheet.table.separator == "\t" and "class" in sheet.cells
    selected = sheet.selection is not None or "selection" in sheet.cells
    unit = MICRONS if re.search(r"(?<![A-Za-z])([µμu]m(?![A-Za-z])|micron)", said) else PIXELS if counted else UNSAID
    library = None if placing.library_id is None else str(placing.library_id)
    geometry = placing.geometry or ("outlines" if selected or _closed(xy, rings) else None)
    if geometry is None and not (counted or placing.are_spots(xy) or _scattered(xy, rings)):
        geometry = "outlines"
        if min(map(len, rings)) < _DRAWN:
            warnings.warn(
                f"The rows of {path} could be single points, or the corners of outlines, and are read as corners. Say "
                "which with `geometry='points'` or `geometry='outlines'`.",
                stacklevel=6,
            )
    if geometry != "outlines":
        numbering = [own for own in sheet.cells if own in ("c", "z", "t", "id") or own.startswith("column_")]
        names = _names(sheet, column or ("class" if counted else None), numbering, "points")
        return [
            Shape(name, shapely.multipoints(xy[names == name]), library, unit=unit) for name in names.unique() if name
        ]
    logg.info(f"read {path.name} as the corners of {len(rings)} outline(s)")
    shapes = []
    for ring in rings:
        kind = shapely.Polygon if len(ring) > 2 else shapely.LineString if len(ring) > 1 else shapely.MultiPoint
        row = {"selection": sheet.selection or path.stem} | sheet.cells.iloc[ring[0]].map(_typed).to_dict()
        shapes.append(
            (shape := shape_of(row | {"color": None}, kind(xy[ring]), column))
            and shape._replace(unit=unit, library=library)
        )
    return named_only(shapes, path)


def _id_column(sheet: _Sheet, placing: Placing, *, placed: bool) -> str | None:
    """The column whose values are spots. One that is only headed so is returned too, to be refused by its values."""
    titled = [column for column in _IDS if column in sheet.cells]
    # Beside positions, plain numbers count the rows or the outlines.
    others = [
        column
        for column, values in sheet.cells.items()
        if column not in ("x", "y")
        and not (placed and all(map(_NUMBER.fullmatch, values)))
        and values.nunique() > len(values) / 2
    ]
    others.sort(key=lambda column: all(map(_NUMBER.fullmatch, sheet.cells[column])))
    for column in (*titled, *others):
        if np.mean([placing.ids.has(_typed(id)) for id in sheet.cells[column][:: 1 + len(sheet.cells) // 200]]) >= 0.5:
            return column
    untitled = [column for column in others if column == "column_1" and not placed and sheet.cells.shape[1] > 1]
    return next(iter([own for own in titled if own != "spot" or not placed] + untitled), None)


def _names(sheet: _Sheet, column: str | None, others: list[str], kind: str) -> pd.Series:
    """Each row's name, from `column`, from the only column that can hold names, or else from the file."""
    options = [own for own in sheet.cells if own not in others and sheet.could_name(own)]
    # Xenium Explorer lists each cell's cluster too, but what the user named is the selection.
    if "selection" in options:
        options = ["selection"]
    elif sheet.selection is not None or "transcripts" in sheet.cells:
        options = [own for own in options if own != "cluster"]
    if column is None and sheet.selection is not None and options and options != ["selection"]:
        warnings.warn(
            f"All rows of {sheet.path} get the selection's name. For {sheet.title(options[0])!r}, pass it as `column`.",
            stacklevel=6,
        )
        options = []
    # Our own table has the regions beside the names, and R numbers its rows.
    options = [own for own in options if f"{own}_name" not in options and "_name_level_" not in own]
    options = [own for own in options if own != "column_1" or len(options) == 1]
    if column is None and len(options) > 1:
        question = f"{sheet.path} has several columns that could hold the labels: {list(map(sheet.title, options))}."
        if len(options := [own for own in options if own in NAME_FIELDS or own.endswith("_name")]) != 1:
            raise ValueError(f"{question} Say which with `column`.")
        warnings.warn(f"{question} {sheet.title(options[0])!r} is taken. Say which with `column`.", stacklevel=5)
    if (column := column or next(iter(options), None)) is None:
        if sheet.selection is None and sum(map(bool, sheet.table.header)) > sheet.cells.shape[1]:
            raise ValueError(f"{sheet.path} names no spot: a column of {sheet.table.header} is empty. Export it again.")
        unused = [
            own
            for own in sheet.cells
            if own not in (*others, "x", "y", "color", "cluster") and not _MEASURE.search(own)
        ]
        if sheet.selection is None and unused:
            warnings.warn(
                f"{list(map(sheet.title, unused))} of {sheet.path} look like measurements, so all rows get the file's "
                "name. If one holds the labels, pass it as `column`.",
                stacklevel=6,
            )
        logg.info(f"read {sheet.path.name} as {kind}, all called {(name := sheet.selection or sheet.path.stem)!r}")
        return pd.Series(composed(name), sheet.cells.index, object)
    logg.info(f"read {sheet.path.name} as {kind}, with the labels in {sheet.title(column)!r}")
    return sheet.cells[column].map(_typed).map(composed)


def _typed(text: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running it."""
    return text[1:] if re.match(r"'\s*[=+@-]", text) else text


def _rings(xy: Array, rows: list[int]) -> Iterator[list[int]]:
    """A run of rows, cut wherever it has come back to its start."""
    ring: list[int] = []
    for row in rows:
        ring.append(row)
        if (xy[row] == xy[ring[0]]).all() and (xy[ring] != xy[row]).any(axis=1).sum() > 1:
            yield ring
            ring = []
    if ring:
        yield ring


def _closed(xy: Array, rings: list[list[int]]) -> bool:
    return all(len(ring) > 3 and (xy[ring[0]] == xy[ring[-1]]).all() for ring in rings)


def _scattered(xy: Array, rings: list[list[int]]) -> bool:
    """Whether the rows are in no order that a hand could have drawn: they change their name, or cross their path."""
    long = [shapely.LineString(xy[ring]) for ring in rings if len(ring) > 2]
    crossing = sum(not line.is_simple and line.length > 2 * line.convex_hull.length for line in long)
    return len(long) < len(rings) / 2 or 2 * crossing > len(long)
