"""Rows of a delimited text file, however it was saved: the one place that decodes and splits."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import json
import re
import zlib
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;,| "
_BLANK = " \t\r\n\xa0\ufeff\x1a"
_LINES_TO_JUDGE, _LINES_IN_FIELD = 12, 50
_QUOTED = re.compile(r'"[^"]*"')
_OPEN_FIELD = re.compile(r'(?:^|[\t;,|]) *"(?:[^"]|"")*$')


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """A file's bytes, unpacked if it is gzipped."""
    with path.open("rb") as file:
        try:
            yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise ValueError(f"{path} is truncated or damaged. Download it again.") from None


@contextmanager
def open_text(path: Path) -> Iterator[io.TextIOWrapper]:
    """A file's text, in the encoding that its first bytes show."""
    with open_bytes(path) as raw:
        start = raw.peek(4)[:4]
        if start == b"PK\x03\x04":
            raise ValueError(f"{path} is a zip archive or a spreadsheet. Unpack it, or save it as text.")
        unmarked = "utf-16-le" if start[1:2] == b"\0" else "utf-16-be" if start[:1] == b"\0" else "utf-8-sig"
        try:
            yield io.TextIOWrapper(raw, next((name for mark, name in _MARKS if start.startswith(mark)), unmarked))
        except UnicodeError:
            raise ValueError(f"{path} is neither UTF-8 nor UTF-16 text. Save it as UTF-8.") from None


def read_json(path: Path) -> Any:
    """What a JSON file holds."""
    with open_text(path) as text:
        try:
            return json.loads(text.read())
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"{path} is not valid JSON ({error}). Mend it there, or export it again.") from None


def _records(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Join the lines that a quoted field runs across. A quote that never closes is left as it is."""
    for number, line in lines:
        held = [(number, line)]
        if '"' in line and line.count('"') % 2 and _OPEN_FIELD.search(line):
            for further in islice(lines, _LINES_IN_FIELD):
                held.append(further)
                if further[1].count('"') % 2:
                    held = [(number, " ".join(part.rstrip("\r\n") for _, part in held))]
                    break
        yield from held


def text_lines(path: Path) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold anything but a comment."""
    with open_text(path) as text:
        for number, line in _records(enumerate(text, 1)):
            if line.strip(_BLANK + ',;"') and not (line[0] == "#" and "=" in line):
                yield number, line.rstrip("\r\n\x1a")


def plain(name: str) -> str:
    """A column's name without its letter case and punctuation."""
    return re.sub(r"[\s.-]", "_", name.strip().lower())


def is_missing(text: str) -> bool:
    """Whether a field is empty, or says so as R, pandas or a spreadsheet does."""
    return text.lower() in ("", "na", "n/a", "#n/a", "null", "nan", "<na>")


def split_fields(line: str, separator: str) -> list[str]:
    """The trimmed fields of a line."""
    if separator == " ":
        line = line.strip()
    if '"' in line:
        try:
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:  # a field of absurd length, which the row's width will give away
            fields = line.split(separator)
    else:
        fields = line.split(None if separator == " " else separator)
    return [field.strip(_BLANK) for field in fields]


def _width(fields: list[str]) -> int:
    """The number of fields up to the last that is not empty."""
    return next((i + 1 for i in range(len(fields) - 1, -1, -1) if fields[i]), 0)


def _usual_width(lines: list[str], separator: str) -> int:
    return Counter(_width(split_fields(line, separator)) for line in lines).most_common(1)[0][0]


def _separator(head: list[str], body: list[str]) -> str | None:
    """The first mark in most rows that also cuts the header to their width. Commas come late: they may be decimal."""
    bare = [_QUOTED.sub('""', line).strip() for line in body]
    marks = [mark for mark in _SEPARATORS if sum(mark in line for line in bare) * 2 >= len(bare)]
    header = next((line for line in head if any(mark in line for mark in marks if mark != " ")), "")
    fitting = [
        mark
        for mark in marks
        if mark in header and mark != " " and 0 <= _usual_width(body, mark) - _width(split_fields(header, mark)) <= 1
    ]
    return next(iter(fitting or marks), None)


@dataclass
class Table:
    """A header, and the lines under it. The header may lack a field for the rows' names."""

    path: Path
    header: list[str]
    separator: str
    lines: Iterator[tuple[int, str]]
    #: The lines above the header.
    notes: list[str] = field(default_factory=list)

    @classmethod
    def open(cls, path: Path) -> Table:
        """Find the rows' separator, skip any title, and read the header with a separator of its own."""
        lines = text_lines(path)
        head = list(islice(lines, _LINES_TO_JUDGE))
        if len(head) < 2:
            raise ValueError(f"{path} has no rows under a header. It may be empty or truncated.")
        body = [line for _, line in head[len(head) // 2 :]]
        if (separator := _separator([line for _, line in head], body)) is None:
            raise ValueError(f"{path} is not a table: its rows have no tabs, semicolons, commas or spaces.")
        width = _usual_width(body, separator)
        for place, (_, line) in enumerate(head[:-1]):
            options = [split_fields(line, s) for s in dict.fromkeys(separator + _SEPARATORS[:-1])]
            for fields in options:
                if _width(fields) >= max(width - 1, 2) and not _is_title(head[place + 1][1], separator, width):
                    header = [""] * (width - _width(fields)) + fields[: _width(fields)]
                    return cls(path, header, separator, chain(head[place + 1 :], lines))
        raise ValueError(f"{path} has no header as wide as its rows, which have {width} fields. Check its first lines.")

    @classmethod
    def of_text(cls, path: Path, is_row: Callable[[list[str]], bool]) -> Table:
        """For a table that may hold no number, have one column or lack a header. `is_row` knows some of its rows."""
        lines = list(text_lines(path))
        start = next((place for place, (_, line) in enumerate(lines) if not line.lstrip('"').startswith("#")), 0)
        head = [line for _, line in lines[start : start + _LINES_TO_JUDGE]]
        separator = (head and _separator(head, head[len(head) // 2 :])) or ","
        rows = [split_fields(line, separator) for line in head]
        # The header is the last wide line above the first row that is known, or else the first wide line.
        known = next((place for place, fields in enumerate(rows) if is_row(fields)), None)
        width = max(map(_width, rows[len(rows) // 2 :]), default=0)
        wide = [place for place, fields in enumerate(rows[:known]) if _width(fields) >= min(width, 2)]
        place = wide[0] if wide else (known or 0) - 1
        header = rows[place][: _width(rows[place])] if place >= 0 else []
        if not (body := lines[start + place + 1 :]) or (known is None and not wide):
            raise ValueError(f"{path} has no rows under a header. It may be empty or truncated.")
        # R leaves out the title of its rows' names, and puts text in quotes.
        lacking = width - len(header) if not header or head[place].startswith('"') else 0
        notes = [line for _, line in lines[: start + max(place, 0)]]
        return cls(path, [""] * lacking + header, separator, iter(body), notes)

    def fields(self, number: int, line: str, *, padded: bool = False) -> list[str]:
        """The fields of a row, one for each of the header. If `padded`, the last may be left out."""
        fields = split_fields(line, self.separator)
        fields += [""] * (len(self.header) - len(fields)) * padded
        if len(fields) < len(self.header) or _width(fields) > len(self.header):
            raise ValueError(
                f"Line {number} of {self.path} has {len(fields)} fields, and the header {len(self.header)}. "
                "The file is truncated or damaged, or a text with a comma lacks its quotes: export it again."
            )
        return fields[: len(self.header)]

    def number(self, text: str, line: int) -> float:
        """A field as a number. A comma is a decimal mark, and missing is NaN."""
        if is_missing(text):
            return float("nan")
        try:
            value = float(text.replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            value = float("inf")
        if abs(value) == float("inf"):
            raise ValueError(f"Line {line} of {self.path} has {text!r} where a plain number belongs. Fix that field.")
        return value


def _is_title(line: str, separator: str, width: int) -> bool:
    """Whether a line is as wide as the rows, yet has no number: then the header is still to come."""
    fields = split_fields(line, separator)
    return len(fields) >= width - 1 and not any(
        field.lstrip("+-.")[:1].isdigit() or field == "NA" for field in fields[1:]
    )


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Say which file a library could not read. Libraries raise many kinds of error for a cut one."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        if str(path) in str(error) and isinstance(error, ValueError):
            raise
        raise ValueError(f"{path} cannot be read, and may be truncated ({error}). Download it again.") from error
