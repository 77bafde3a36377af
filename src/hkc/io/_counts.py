"""Stream a dense table of counts into a sparse matrix."""

from __future__ import annotations

import re
from array import array
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hkc.core.compute.jit import compiled

if TYPE_CHECKING:
    from hkc._text import Table
    from hkc._types import Array

_QUOTED = re.compile(r'"([^"\t]*)"')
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


class Counts(NamedTuple):
    """A matrix, and the names of its rows and columns."""

    matrix: sparse.csr_matrix
    rows: pd.Index
    columns: pd.Index


def read_matrix(table: Table, n_ids: int = 1) -> Counts:
    """Read a table whose first `n_ids` fields name a row. Several are joined by tabs."""
    path, row = table.path, np.empty(len(table.header) - n_ids, np.float32)
    names, indptr, indices, data = [], [0], array("i"), array("f")
    grouped, fractional = None, False
    for number, line in table.lines:
        *ids, rest = line.split(table.separator, n_ids)
        if '"' in (name := "\t".join(ids)):
            name = _QUOTED.sub(r"\1", name)
        if (
            len(ids) < n_ids
            or '"' in name
            or not _parse_counts(
                np.frombuffer(_whole(rest, table.separator).encode(), np.uint8), ord(table.separator), row
            )
        ):
            fields = table.fields(number, line)
            name, fields = "\t".join(fields[:n_ids]), fields[n_ids:]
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
    return Counts(
        sparse.csr_matrix(parts, shape=(len(names), len(row))), pd.Index(names), pd.Index(table.header[n_ids:])
    )


def _whole(fields: str, separator: str) -> str:
    """Some instruments write counts as ``3.0``."""
    return fields.replace(f".0{separator}", separator).removesuffix(".0") if "." in fields else fields
