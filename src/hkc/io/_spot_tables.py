"""Each spot's region as CSV: plain, and as Loupe Browser and Xenium Explorer import it."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._data import store
from hkc._data.slots import LIBRARY, sections_by
from hkc.core.space.graph import members

if TYPE_CHECKING:
    from anndata import AnnData


def as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    return f"'{name}" if name[:1] in "\t\r" or name.lstrip()[:1] in "=+-@" else name


def viewer_tables(adata: AnnData, key: str) -> dict[str, pd.DataFrame]:
    """The tables for the instrument's own viewer, by file name: one a library, with its original ids."""
    result = store.read(adata, key)
    kind = (
        "loupe"
        if "array_row" in adata.obs and "in_tissue" in adata.obs
        else "xenium_explorer"
        if "x_centroid" in adata.obs
        else None
    )
    if kind is None:
        return {}
    rows, tables = np.flatnonzero(result.leaves >= 0), {}
    libraries = sections_by(adata, result.params.get("library_key"), rows)
    titled = result.titled
    names, colours = (np.array(texts)[titled.codes[rows]] for texts in ([*map(as_text, titled.titles)], titled.colours))
    for library, own in zip(map(str, libraries.categories), members(libraries.codes), strict=True):
        ids = [
            as_text(id.removesuffix(f"-{library}") if result.params.get("library_key") == LIBRARY else id)
            for id in adata.obs_names[rows[own]]
        ]
        columns = (
            {"Barcode": ids, as_text(key): names[own]}
            if kind == "loupe"
            else {"cell_id": ids, "group": names[own], "color": colours[own]}
        )
        tables[f"{kind}{file_suffix(library)}.csv"] = pd.DataFrame(columns)
    return tables


def file_suffix(library: str) -> str:
    """A library's name as the end of a file's."""
    return re.sub(r"[^\w.-]", "_", f"_{library}") if library else ""
