"""Count matrices and tables of positions, and the join between them."""

from __future__ import annotations

import re
import warnings
from array import array
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from hkc.core.compute.jit import compiled
from hkc.io._text import Table

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from pathlib import Path

    from hkc._types import Array

_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


@compiled
def _parse_counts(text: Array, separator: int, out: Array) -> bool:
    """Fill `out` from fields of plain digits; False if the text is anything else."""
    field, value, digits = 0, 0.0, 0
    for letter in text:
        if 48 <= letter <= 57:
            value, digits = 10 * value + (letter - 48), digits + 1
        elif letter == separator and digits and field + 1 < len(out):
            out[field] = value
            field, value, digits = field + 1, 0.0, 0
        else:
            return False
    out[field] = value
    return digits > 0 and field + 1 == len(out)


def read_matrix(path: Path) -> tuple[sparse.csr_matrix, pd.Index, pd.Index]:
    """Stream a dense table into a sparse matrix, with the names of its rows and columns."""
    table = Table.open(path)
    row = np.empty(len(table.header) - 1, np.float32)
    names, indptr, indices, data = [], [0], array("i"), array("f")
    grouped, fractional = None, False
    for number, line in table.lines:
        name, _, rest = line.partition(table.separator)
        if '"' in name or not _parse_counts(np.frombuffer(rest.encode(), np.uint8), ord(table.separator), row):
            name, *fields = table.fields(number, line)
            values = {text: table.number(text, number) for text in set(fields)}
            row[:] = [values[text] for text in fields]
            if not np.isfinite(row).all():
                raise ValueError(
                    f"Line {number} of {path} lacks a count. The file may be truncated; else write 0 there."
                )
            for text, value in values.items():
                if _GROUPED.fullmatch(text):
                    grouped = grouped or (number, text)
                elif not text.isdigit() and value < 1000:
                    fractional = True
        (seen,) = np.nonzero(row)
        names.append(name.strip())
        indices.frombytes(seen.astype(np.int32).tobytes())
        data.frombytes(row[seen].tobytes())
        indptr.append(len(data))
    if grouped and not fractional:
        raise ValueError(
            f"Line {grouped[0]} of {path} has {grouped[1]!r} among whole counts, which may be thousands or a "
            "decimal. Save the table without thousands separators."
        )
    parts = np.frombuffer(data, np.float32), np.frombuffer(indices, np.int32), indptr
    return sparse.csr_matrix(parts, shape=(len(names), len(row))), pd.Index(names), pd.Index(table.header[1:])


def read_columns(path: Path, numbers: Mapping[str, Sequence[str]], texts: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """Columns of a small table, each found under the first of its aliases, in any letter case."""
    table = Table.open(path)
    header = [re.sub(r"[\s.-]", "_", name.lower()) for name in table.header]
    rows = [(number, table.fields(number, line)) for number, line in table.lines]
    columns = {}
    for name, aliases in {**numbers, **texts}.items():
        if (alias := next((alias for alias in aliases if alias in header), None)) is None:
            raise ValueError(
                f"{path} has no column {aliases[0]!r}; its header starts with {table.header[:8]}. "
                "Check that it is the right file, and not transposed."
            )
        if header.count(alias) > 1:
            raise ValueError(f"{path} has several columns {alias!r}. Keep one.")
        place = header.index(alias)
        columns[name] = [table.number(row[place], number) if name in numbers else row[place] for number, row in rows]
    return pd.DataFrame(columns)


def unique_rows(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Drop rows that repeat a spot, unless they contradict each other."""
    table = table[~table.reset_index().duplicated().to_numpy()]
    if len(twice := table.index[table.index.duplicated()]):
        raise ValueError(f"{path} gives {len(twice)} spot(s), such as {twice[0]!r}, two positions. Keep one for each.")
    return table


def _check_genes(matrix: sparse.csr_matrix, genes: pd.Index, path: Path) -> tuple[sparse.csr_matrix, pd.Index]:
    """Refuse what cannot be gene names, and drop a spreadsheet's closing total."""
    if (genes == "").any() or 2 * genes.nunique() < len(genes) or (genes.str.isdigit().all() and not genes.is_unique):
        raise ValueError(
            f"{path} has {list(genes[:4])} where gene names belong. Give it one header and one column of names."
        )
    if genes[-1].lower().rstrip("s:") in ("total", "sum", "grand total"):
        warnings.warn(f"Left out {genes[-1]!r} of {path}, which is not a gene.", stacklevel=4)
        return matrix[:, :-1], genes[:-1]
    return matrix, genes


def join(counts_path: Path, positions: pd.DataFrame, positions_path: Path) -> AnnData:
    """Read the counts, with spots in rows or in columns, and give each its ``x`` and ``y`` by barcode."""
    matrix, spots, genes = read_matrix(counts_path)
    positions = unique_rows(positions.dropna(subset=["x", "y"]), positions_path)
    spelling = dict(zip(positions.index.str.upper(), positions.index, strict=True))
    if genes.str.upper().isin(spelling).sum() > spots.str.upper().isin(spelling).sum():
        matrix, spots, genes = matrix.T.tocsr(), genes, spots
    spots = pd.Index([name if name in positions.index else spelling.get(name.upper(), name) for name in spots])
    matrix, genes = _check_genes(matrix, genes, counts_path)
    if not (placed := spots.isin(positions.index)).any():
        raise ValueError(
            f"No barcode is in both files: {counts_path} has rows {list(spots[:2])} and columns {list(genes[:2])}, "
            f"and {positions_path} has {list(positions.index[:2])}. Check that they belong to one section."
        )
    if len(twice := spots[spots.duplicated()]):
        raise ValueError(f"{counts_path} has {len(twice)} barcode(s) twice, such as {twice[0]!r}. Keep one of each.")
    if (n_lost := int((~placed).sum())) | (n_spare := len(positions) - int(placed.sum())):
        warnings.warn(
            f"Left out {n_lost} barcode(s) with counts but no position, and {n_spare} with a position but no counts. "
            "If that is unexpected, one of the files may be truncated.",
            stacklevel=3,
        )
    if n_lost:
        matrix, spots = matrix[placed], spots[placed]
    xy = positions.loc[spots, ["x", "y"]].to_numpy(np.float64)
    return AnnData(matrix, obs=pd.DataFrame(index=spots), var=pd.DataFrame(index=genes), obsm={"spatial": xy})
