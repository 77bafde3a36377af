"""The imaging platforms: Xenium, MERSCOPE and CosMx."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from hkc._text import Table, plain
from hkc.io._counts import read_matrix
from hkc.io._frames import find_column, read_frame
from hkc.io._matrices import matrix_path, read_features
from hkc.io._tables import from_table, join

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc.io._bundles import Bundle


_IDS = ("fov", "cellid", "cell")


def read_xenium(files: Bundle) -> AnnData:
    """Cells, placed in µm."""
    path = files.need("cells")
    table = read_frame(path, {"x": ("x_centroid",), "y": ("y_centroid",)}, {"cell_id": ("cell_id",)})
    table = table.assign(x_centroid=table["x"], y_centroid=table["y"]).set_index("cell_id")
    return join(read_features(files), matrix_path(files), table, path, microns=1)


def read_merscope(files: Bundle) -> AnnData:
    """Cells, placed in µm."""
    counts_path, path = files.need("cell_by_gene"), files.need("cell_metadata")
    table = read_frame(
        path, {"x": ("center_x",), "y": ("center_y",)}, {"id": ("EntityID", "cell", "cell_id", "", "Unnamed: 0")}
    )
    table = table.assign(center_x=table["x"], center_y=table["y"]).set_index("id")
    adata = from_table(read_matrix(Table.open(counts_path)), counts_path, table.index)
    return join(adata, counts_path, table, path, microns=1)


def read_cosmx(files: Bundle) -> AnnData:
    """Cells, named ``<cell_ID>_<fov>`` as in Squidpy and placed in the pixels of the whole slide."""
    counts_path, path = files.need("expression"), files.need("metadata")
    numbers = {"x": ("CenterX_global_px",), "y": ("CenterY_global_px",), "fov": ("fov",)}
    # AtoMx has a column `cell_id` of text beside `cell_ID`, so here the letter case counts.
    header = Table.open(path).header
    table = read_frame(path, numbers if "cell_ID" in header else numbers | {"cell_ID": ("cell_ID",)}, {})
    if table[["fov", "cell_ID"]].isna().any(axis=None) or table["cell_ID"].dtype.kind not in "iuf":
        raise ValueError(f"Some rows of {path} have no whole number as their fov or cell_ID. Use the original file.")
    table = table[table["cell_ID"] != 0].astype({"fov": int, "cell_ID": int})
    table.index = table["cell_ID"].astype(str) + "_" + table["fov"].astype(str)
    table = table.assign(
        CenterX_global_px=table["x"], CenterY_global_px=table["y"], fov=table["fov"].astype(str).astype("category")
    )

    text = Table.open(counts_path)
    n_ids = next((place for place, name in enumerate(text.header) if plain(name).replace("_", "") not in _IDS), 0)
    fov, cell = (find_column(text.header[: max(n_ids, 2)], (name,), counts_path) for name in ("fov", "cell_ID"))
    counts = read_matrix(text, n_ids)
    ids = (row.split("\t") for row in counts.rows)
    if (short := counts.rows.str.count("\t") != n_ids - 1).any():
        raise ValueError(f"Row {short.argmax() + 1} of {counts_path} lacks its fov or cell_ID. Use the original file.")
    names = pd.Index(["_".join(parts[place].strip().removesuffix(".0") for place in (cell, fov)) for parts in ids])
    adata = from_table(counts._replace(rows=names), counts_path, table.index)
    # Cell 0 of each field holds the transcripts outside all cells.
    return join(adata, counts_path, table, path, ignored=names.str.startswith("0_"), microns=_microns(table))


def _microns(table: pd.DataFrame) -> float | None:
    """The pixel differs between instruments, so it is known only where the table has one measure in both units."""
    numbers = table.select_dtypes("number")
    if {"Area", "Area.um2"} <= set(numbers):
        found = (numbers["Area.um2"] / numbers["Area"]).median() ** 0.5
    elif "x_slide_mm" in numbers and numbers["x"].std() > 0:
        found = 1000 * numbers["x_slide_mm"].std() / numbers["x"].std()
    else:
        return None
    return float(found) if 0.05 < found < 0.5 else None
