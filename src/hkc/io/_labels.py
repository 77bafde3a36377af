"""Each spot's region as CSV: plain, and as Loupe Browser and Xenium Explorer import it."""

from __future__ import annotations

import re
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from hkc._checks import check_choice
from hkc._data import store
from hkc._data.read.slots import library_mask, sections_by
from hkc._data.read.spatialdata import plain_table
from hkc._files import whole_or_nothing
from hkc.core.space.graph import members

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData

    from hkc._data.result.base import Result
    from hkc._types import Array


def as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    return f"'{name}" if name[:1] in "\t\r" or name.lstrip()[:1] in "=+-@" else name


def write_labels(
    adata: Any,
    path: str | Path,
    key: str = "hkc",
    *,
    format: Literal["csv", "loupe", "xenium"] = "csv",
    library_id: str | None = None,
    table_key: str | None = None,
) -> None:
    """Export each spot's region and labels as CSV, for R, Loupe Browser or Xenium Explorer.

    Parameters
    ----------
    adata
        An AnnData or a SpatialData.
    path
        The file to write. For a viewer, each library of a study gets a file, with its name added.
    key
        Where a result of :func:`hkc.tl.hkc` is, or any categorical column of ``.obs``.
    format
        ``"csv"`` has the numbered region, each level of the labels, their confidence and any malignancy score.
        ``"loupe"`` and ``"xenium"`` have the labels by the instrument's own ids, and a region's number where it has
        none. An apostrophe keeps a spreadsheet from running a label as a formula.
    library_id
        Write only this library.
    table_key
        The table of a SpatialData that has several.

    See Also
    --------
    write_outlines, hkc.tl.mark

    Examples
    --------
    >>> hkc.io.write_labels(adata, "labels.csv", format="loupe")
    """
    check_choice("format", format, ("csv", "loupe", "xenium"))
    adata, path = plain_table(adata, table_key), Path(path).expanduser()
    result = store.read_regions(adata, key, names=True)
    wanted = np.ones(adata.n_obs, bool)
    if library_id is not None:
        wanted = library_mask(adata, result.params.get("library_key"), library_id)
    tables = (
        {"": _whole_table(adata, key, result)[wanted]}
        if format == "csv"
        else _viewer_tables(adata, key, result, format, wanted)
    )
    with ExitStack() as stack:
        for suffix, table in tables.items():
            target = path.with_name(path.stem + suffix * (len(tables) > 1) + path.suffix)
            table.to_csv(stack.enter_context(whole_or_nothing(target)), index=False, float_format="%.3f")


def _whole_table(adata: AnnData, key: str, result: Result) -> pd.DataFrame:
    def texts(titles: list[str], codes: Array) -> Array:
        return np.array([*map(as_text, titles), None], object)[codes]

    columns = {"spot": [as_text(id) for id in adata.obs_names], key: texts(result.labels, result.leaves)}
    if not result.is_column:
        columns[f"{key}_confidence"] = np.where(result.leaves >= 0, result.confidence, np.nan)
    if result.is_annotated and store.owner(adata, key) == key:
        depth = result.annotation.names.depth
        levels = {f"{key}_name_level_{level}": result.at_level(level) for level in range(1, depth + 1) if depth > 1}
        for name, level in {f"{key}_name": result, **levels}.items():
            columns[name] = texts(level.titled.titles, level.titled.codes)
            if level.annotation.confidence is not None:
                columns[f"{name}_confidence"] = level.annotation.confidence
    for name in adata.obs.columns.intersection([f"{key}_malignancy"]):
        columns[name] = adata.obs[name].to_numpy()
    return pd.DataFrame(columns).rename(columns=as_text)


def instrument_tables(adata: AnnData, key: str) -> dict[str, pd.DataFrame]:
    """The tables for the viewer of the instrument that the data are from, if any, by file name."""
    visium = {"array_row", "in_tissue"} <= set(adata.obs.columns) or re.match(r"cellid_\d+-\d", adata.obs_names[0])
    if not visium and "x_centroid" not in adata.obs:
        return {}
    format, stem = ("loupe", "loupe") if visium else ("xenium", "xenium_explorer")
    tables = _viewer_tables(adata, key, store.read(adata, key), format, np.ones(adata.n_obs, bool))
    return {f"{stem}{suffix}.csv": table for suffix, table in tables.items()}


def _viewer_tables(adata: AnnData, key: str, result: Result, format: str, wanted: Array) -> dict[str, pd.DataFrame]:
    """One a library, with its original ids, by the end of its file's name."""
    titled, tables = result.titled, {}
    rows = np.flatnonzero((titled.codes >= 0) & wanted)
    libraries = sections_by(adata, result.params.get("library_key"), rows)
    names, colours = (np.array(texts)[titled.codes[rows]] for texts in ([*map(as_text, titled.titles)], titled.colours))
    parts = dict(zip(map(str, libraries.categories), members(libraries.codes), strict=True))
    # spatialdata-io keeps Xenium's ids in a column.
    by_column = format == "xenium" and "cell_id" in adata.obs
    spots = pd.Index(adata.obs["cell_id"] if by_column else adata.obs_names).astype(str)[rows]
    # Joining appends each library's name. 10x's ids end in a number of their own, which stays.
    ending = r".*-\d+-" if all(name.isdigit() for name in parts) else ".*-"
    joined = all(spots[own].str.fullmatch(ending + re.escape(name)).all() for name, own in parts.items())
    for (library, own), suffix in zip(parts.items(), file_suffixes(parts).values(), strict=True):
        ids = [as_text(id.removesuffix(f"-{library}") if joined else id) for id in spots[own]]
        if format == "loupe":
            tables[suffix] = pd.DataFrame({"Barcode": ids, as_text(key): names[own]})
        else:
            tables[suffix] = pd.DataFrame({"cell_id": ids, "group": names[own], "color": colours[own]})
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
