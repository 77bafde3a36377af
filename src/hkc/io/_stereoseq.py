"""Stereo-seq's GEM tables: one row a gene and position."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from hkc._checks import check_integer
from hkc._text import Table, naming_damage, open_text
from hkc.io._frames import find_column

if TYPE_CHECKING:
    from collections.abc import Iterator
    from pathlib import Path

    from hkc.io._bundles import Bundle

BIN_SIZE = 50
_ROWS = 2_000_000
_COLUMNS = {
    "gene": ("geneName", "geneID"),
    "x": ("x",),
    "y": ("y",),
    "count": ("MIDCount", "MIDCounts", "UMICount", "UMICounts"),
}


def read_gem(files: Bundle) -> AnnData:
    """Square bins, named by their corner and placed at their centre, in the table's own unit."""
    size = check_integer("bin_size", BIN_SIZE if files.bin_size is None else files.bin_size, 1)
    bins, genes = pd.Index([], dtype=np.int64), pd.Index([], dtype=object)
    sums: list[sparse.csr_matrix] = []
    for chunk in _chunks(files.need("gem")):
        codes, keys = pd.factorize((chunk["x"].to_numpy() // size << 32) + chunk["y"].to_numpy() // size)
        names = chunk["gene"].cat.categories.str.strip(" \xa0")
        bins, genes = bins.append(pd.Index(keys).difference(bins)), genes.append(names.difference(genes))
        places = (
            bins.get_indexer(keys).astype(np.int32)[codes],
            genes.get_indexer(names).astype(np.int32)[chunk["gene"].cat.codes],
        )
        sums.append(sparse.csr_matrix((chunk["count"].to_numpy(np.float32), places), (len(bins), len(genes))))
        # Adding only parts of like size keeps the time near linear.
        while len(sums) > 1 and sums[-2].nnz <= 2 * sums[-1].nnz:
            sums[-2].resize(sums[-1].shape)
            sums[-2:] = [sums[-2] + sums[-1]]
    matrix = sums.pop()
    while sums:
        sums[-1].resize(matrix.shape)
        matrix = matrix + sums.pop()
    rows, columns = bins.argsort(), genes.argsort()
    corners = np.column_stack(np.divmod(bins.to_numpy()[rows], 2**32)) * size
    matrix = matrix[rows]
    matrix = sparse.csr_matrix(
        (matrix.data, np.argsort(columns).astype(np.int32)[matrix.indices], matrix.indptr), matrix.shape
    )
    matrix.sort_indices()
    obs = pd.DataFrame(index=[f"{x}_{y}" for x, y in corners.tolist()])
    return AnnData(matrix, obs, pd.DataFrame(index=genes[columns]), obsm={"spatial": corners + size / 2})


def _chunks(path: Path) -> Iterator[pd.DataFrame]:
    table = Table.open(path)
    names = {find_column(table.header, aliases, path): name for name, aliases in _COLUMNS.items()}
    first, gene, numbers = next(table.lines)[0], next(iter(names)), ["x", "y", "count"]
    layout = {
        "sep": r"\s+" if table.separator == " " else table.separator,
        "skiprows": first - 1,
        "header": None,
        "usecols": list(names),
        "skipinitialspace": True,
    }
    with open_text(path) as text, naming_damage(path):
        for chunk in pd.read_csv(
            text, dtype={gene: "category"}, keep_default_na=False, na_values=[""], chunksize=_ROWS, **layout
        ):
            chunk = chunk.rename(columns=names).dropna(how="all")
            chunk = chunk[~chunk["gene"].isin(["Total", "TOTAL", "Sum"])]  # a spreadsheet's closing row
            values = chunk[numbers].apply(pd.to_numeric, errors="coerce")
            if (bad := ~((values >= 0) & (values % 1 == 0)).all(axis=1) | chunk["gene"].isna()).any():
                raise ValueError(
                    f"Near line {first + bad.idxmax()}, {path} has {list(map(str, chunk[bad].iloc[0]))} where a "
                    "gene and "
                    "three "
                    "whole numbers belong. It is truncated or edited: use the original file."
                )
            yield values.astype(np.int64).assign(gene=chunk["gene"].cat.remove_unused_categories())
