"""Tables with one row a spot."""

from __future__ import annotations

import csv
import io
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._text import Table, naming_damage, open_bytes, plain

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from pathlib import Path


def find_column(header: Sequence[str], aliases: Sequence[str], path: Path) -> int:
    """The place of the first of `aliases` that the header has, in any letter case."""
    names = [plain(name) for name in header]
    if (alias := next((alias for alias in aliases if plain(alias) in names), None)) is None:
        raise ValueError(
            f"{path} has no column {aliases[0]!r}; its header starts with {list(header[:8])}. "
            "Check that it is the right file, and not transposed."
        )
    if names.count(plain(alias)) > 1:
        raise ValueError(f"{path} has several columns {alias!r}. Keep one.")
    return names.index(plain(alias))


def read_frame(
    path: Path, numbers: Mapping[str, Sequence[str]], texts: Mapping[str, Sequence[str]], header: Sequence[str] = ()
) -> pd.DataFrame:
    """A text or parquet table, with the columns that must be there named by their keys.

    Each of these is found under the first of its aliases. `texts` stay text, so that long ids stay
    exact. `header` stands in if the file has none.
    """
    if ".parquet" in path.suffixes:
        with open_bytes(path) as raw, naming_damage(path):
            frame = pd.read_parquet(io.BytesIO(raw.read()))
        frame = frame if frame.index.name is None else frame.reset_index()
        frame = frame.rename(
            columns={
                frame.columns[find_column(list(frame), aliases, path)]: name
                for name, aliases in {**numbers, **texts}.items()
            }
        )
        return frame.assign(
            **{name: frame[name].map(lambda id: id.decode() if isinstance(id, bytes) else str(id)) for name in texts}
        )

    table = Table.open(path)
    rows = list(table.lines)
    if header and any(field[:1].isdigit() for field in table.header[1:]):
        rows.insert(0, (rows[0][0] - 1, table.separator.join(table.header)))
        table.header = [*header, *map(str, range(len(header), len(table.header)))][: len(table.header)]
    places = {name: find_column(table.header, aliases, path) for name, aliases in {**numbers, **texts}.items()}
    frame = _parse(table, rows, [places[name] for name in texts])
    for place in frame:
        if frame[place].dtype.kind not in "iufb":
            frame[place] = frame[place].fillna("").astype(str).str.strip(" \t\xa0")
        if place in map(places.get, numbers) and (grouped := _thousands(frame[place])) is not None:
            raise ValueError(
                f"The column {table.header[place]!r} of {path} has {grouped!r}, which may be thousands or a decimal. "
                "Save the table without thousands separators, and with decimal points."
            )
        if place in map(places.get, numbers) and (frame[place].dtype.kind not in "iuf" or np.isinf(frame[place]).any()):
            frame[place] = [
                table.number(str(text), number) for text, (number, _) in zip(frame[place], rows, strict=True)
            ]
    names = {place: name for name, place in places.items()}
    frame.columns = pd.Index([names.get(place, name or f"column_{place}") for place, name in enumerate(table.header)])
    return frame.loc[:, ~frame.columns.duplicated()]


def _thousands(column: pd.Series) -> str | None:
    """A value of a column in which every mark could part thousands."""
    if column.dtype.kind == "f":  # points were read as decimals, which leaves only the values below 1000 whole
        marked = column[column % 1 > 0]
        beyond = column[column > marked.max() + 1]
        return (
            f"{marked.iloc[0]:.3f}"
            if len(beyond) > 2
            and beyond.max() < 1000
            and marked.min() > 1
            and marked.round(3).equals(marked)
            and beyond.median() > 4 * marked.max()
            else None
        )
    if column.dtype.kind in "iub" or not len(marked := column[column.str.contains("[.,]")]):
        return None
    return marked.iloc[0] if marked.str.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+").all() else None


def _parse(table: Table, rows: list[tuple[int, str]], texts: list[int]) -> pd.DataFrame:
    """Pandas is quick, but fills short rows in silence. So rows of another width are split here first."""
    width, separator, buffer = len(table.header), table.separator, io.StringIO()
    writer = csv.writer(buffer, delimiter=separator, lineterminator="\n")
    for number, line in rows:
        if line.count(separator) == width - 1 and '"' not in line and separator != " ":
            buffer.write(line + "\n")
        else:
            writer.writerow(table.fields(number, line))
    buffer.seek(0)
    missing = {place: ["", "NA", "NaN", "nan"] for place in range(width) if place not in texts}
    return pd.read_csv(
        buffer,
        sep=separator,
        names=range(width),
        dtype=dict.fromkeys(texts, str),
        keep_default_na=False,
        na_values=missing,
        skipinitialspace=True,
        low_memory=False,
        float_precision="round_trip",
    )
