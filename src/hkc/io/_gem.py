"""Stereo-seq's GEM tables: one row a gene and position."""

from __future__ import annotations

import re
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from hkc._text import Table, naming_damage, open_text
from hkc.io._frames import find_column

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from pathlib import Path

ROWS = 2_000_000
_COLUMNS = {
    "gene": ("geneName", "geneID"),
    "x": ("x",),
    "y": ("y",),
    "count": ("MIDCount", "MIDCounts", "UMICount", "UMICounts"),
}
_CELL = {"cell": ("CellID", "cell_id", "cell", "label")}


class Counted(NamedTuple):
    """Tables with the columns ``gene``, ``x``, ``y`` and ``count``, and what their file says of the positions."""

    chunks: Iterable[pd.DataFrame]
    bin_size: int
    offset: tuple[int, int]
    #: Whether the file is one of cells.
    has_cells: bool = False


def is_gem(path: Path) -> bool:
    """Whether a text file begins as a GEM does, whatever its name."""
    with suppress(OSError, ValueError), open_text(path) as text:
        every_column = "".join(rf"(?=.*\b({'|'.join(names)})\b)" for names in _COLUMNS.values())
        return re.search(f"(?im)^{every_column}", text.read(2000)) is not None
    return False


def _header(path: Path) -> dict[str, str]:
    with open_text(path) as text:
        return {
            found[1].lower(): found[2] for line in islice(text, 30) if (found := re.match(r"#([\w-]+)=(-?\w+)", line))
        }


def gem_omics(path: Path) -> str:
    """What the file says that it counts."""
    return _header(path).get("omics", "")


def gem_chip(path: Path) -> str:
    """The chip's serial number, if the file gives it."""
    header = _header(path)
    return header.get("stomicschip") or header.get("stereo-seqchip", "")


def gem_counts(path: Path, *, cells: bool) -> Counted:
    """With `cells`, the tables have the column ``cell`` too."""
    header = {name: int(value) for name, value in _header(path).items() if re.fullmatch(r"-?\d{1,9}", value)}
    table = Table.open(path)
    has_cells = bool({name.lower() for name in table.header} & {name.lower() for name in _CELL["cell"]})
    if cells and not has_cells:
        raise ValueError(f"{path} has no column CellID. Give the cellbin file, or a number as `bin_size`.")
    chunks = _chunks(table, _COLUMNS | (_CELL if cells else {}))
    offset = header.get("offsetx", 0), header.get("offsety", 0)
    return Counted(chunks, max(header.get("binsize", 1), 1), offset, has_cells)


def _chunks(table: Table, columns: dict[str, tuple[str, ...]]) -> Iterator[pd.DataFrame]:
    path = table.path
    names = {find_column(table.header, aliases, path): name for name, aliases in columns.items()}
    first, gene, numbers = next(table.lines)[0], next(iter(names)), list(columns)[1:]
    layout = {
        "sep": r"\s+" if table.separator == " " else table.separator,
        "skiprows": first - 1,
        "header": None,
        "usecols": list(names),
        "skipinitialspace": True,
    }
    with open_text(path) as text, naming_damage(path):
        for chunk in pd.read_csv(
            text, dtype={gene: "category"}, keep_default_na=False, na_values=[""], chunksize=ROWS, **layout
        ):
            chunk = chunk.rename(columns=names).dropna(how="all")
            chunk = chunk[~chunk["gene"].isin(["Total", "TOTAL", "Sum"])]  # a spreadsheet's closing row
            values = chunk[numbers].apply(pd.to_numeric, errors="coerce")
            if (
                bad := ~((values >= 0) & (values < 2**31) & (values % 1 == 0)).all(axis=1) | chunk["gene"].isna()
            ).any():
                raise ValueError(
                    f"Near line {first + bad.idxmax()}, {path} has {list(map(str, chunk[bad].iloc[0]))} where a "
                    "gene and whole numbers belong. It is truncated or edited: use the original file."
                )
            yield values.astype(np.int64).assign(gene=chunk["gene"].cat.remove_unused_categories())
