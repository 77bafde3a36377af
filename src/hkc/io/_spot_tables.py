"""Each spot's region as CSV: plain, and as Loupe Browser and Xenium Explorer import it."""

from __future__ import annotations

import re
from itertools import count
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._data import store
from hkc._data.read.slots import sections_by
from hkc.core.space.graph import members

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData


def as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    return f"'{name}" if name[:1] in "\t\r" or name.lstrip()[:1] in "=+-@" else name


def viewer_tables(adata: AnnData, key: str) -> dict[str, pd.DataFrame]:
    """The tables for the instrument's own viewer, by file name: one a library, with its original ids."""
    result = store.read(adata, key)
    visium = {"array_row", "in_tissue"} <= set(adata.obs.columns) or re.match(r"cellid_\d+-\d", adata.obs_names[0])
    kind = "loupe" if visium else "xenium_explorer" if "x_centroid" in adata.obs else None
    if kind is None:
        return {}
    rows, tables = np.flatnonzero(result.leaves >= 0), {}
    libraries = sections_by(adata, result.params.get("library_key"), rows)
    titled = result.titled
    names, colours = (np.array(texts)[titled.codes[rows]] for texts in ([*map(as_text, titled.titles)], titled.colours))
    parts, suffixes = (
        dict(zip(map(str, libraries.categories), members(libraries.codes), strict=True)),
        file_suffixes(libraries.categories),
    )
    # Joining appends each library's name. 10x's ids end in a number of their own, which stays.
    numbered = all(name.isdigit() for name in parts)
    ending = r".*-\d+-" if numbered else ".*-"
    joined = all(
        adata.obs_names[rows[own]].str.fullmatch(ending + re.escape(name)).all() for name, own in parts.items()
    )
    for library, own in parts.items():
        ids = [as_text(id.removesuffix(f"-{library}") if joined else id) for id in adata.obs_names[rows[own]]]
        columns = (
            {"Barcode": ids, as_text(key): names[own]}
            if kind == "loupe"
            else {"cell_id": ids, "group": names[own], "color": colours[own]}
        )
        tables[f"{kind}{suffixes[library]}.csv"] = pd.DataFrame(columns)
    return tables


def file_suffixes(libraries: Iterable[object], unsafe: str = r"[^\w.-]") -> dict[str, str]:
    """Each library's name as the end of a file's. Those that a file system would confuse are numbered."""
    suffixes, taken = {}, set()
    for library in map(str, libraries):
        stem = re.sub(unsafe, "_", f"_{library}")[:100] if library else ""
        numbered = (f"{stem}_{number}" if number > 1 else stem for number in count(1))
        suffixes[library] = next(name for name in numbered if name.casefold() not in taken)
        taken.add(suffixes[library].casefold())
    return suffixes
