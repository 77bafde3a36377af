"""Join counts and positions by id."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from hkc._data import logg
from hkc._data.read.frames import MICRONS

if TYPE_CHECKING:
    from pathlib import Path

    from scipy import sparse

    from hkc._types import Array
    from hkc.io._counts import Counts


def unique_rows(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Drop rows that repeat a spot, unless they contradict each other."""
    if (empty := table.index == "").sum() > 1:
        raise ValueError(f"The column of ids in {path} is empty in {empty.sum()} rows. Export the table with its ids.")
    table = table if table.index.is_unique else table[~table[["x", "y"]].reset_index().duplicated().to_numpy()]
    if len(rounded := table.index[table.index.str.fullmatch(r"\d[.,]\d+[eE]\+\d\d")]):
        raise ValueError(
            f"{path} has ids such as {rounded[0]!r}, which a spreadsheet has rounded. Use the original file."
        )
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


def from_table(counts: Counts, path: Path, spots: pd.Index) -> AnnData:
    """The counts with spots in rows, whichever way the file has them, and spelled as in `spots`."""
    matrix, rows, genes = counts
    if not rows.isin(spots).all():
        spelling = dict(zip(spots.str.upper(), spots, strict=True))
        if genes.str.upper().isin(spelling).sum() > rows.str.upper().isin(spelling).sum():
            matrix, rows, genes = matrix.T.tocsr(), genes, rows
        rows = pd.Index([name if name in spots else spelling.get(name.upper(), name) for name in rows])
    matrix, genes = _check_genes(matrix, genes, path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Observation names are not unique")  # `join` says more
        return AnnData(matrix, obs=pd.DataFrame(index=rows), var=pd.DataFrame(index=genes))


def join(
    adata: AnnData,
    counts_path: Path,
    table: pd.DataFrame,
    table_path: Path,
    *,
    expected: Array | None = None,
    ignored: Array | None = None,
    lenient: bool = False,
    microns: float | None = None,
) -> AnnData:
    """Give each spot its row of `table`, whose ``x`` and ``y`` become its position.

    `expected` marks the rows that should have counts; by default all. `ignored` marks counts that
    are of no spot. With `lenient`, a few spots in one file only are usual, unless they end it. `microns` go
    to one unit of the positions.
    """
    wanted = table.index if expected is None else table.index[expected]
    table, spots = unique_rows(table.dropna(subset=["x", "y"]), table_path), adata.obs_names
    if not (placed := spots.isin(table.index)).any():
        raise ValueError(
            f"No barcode is in both files: {counts_path} has rows {list(spots[:2])} and columns "
            f"{list(adata.var_names[:2])}, "
            f"and {table_path} has {list(table.index[:2])}. Check that they belong to one section."
        )
    if len(twice := spots[spots.duplicated()]):
        raise ValueError(f"{counts_path} has {len(twice)} barcode(s) twice, such as {twice[0]!r}. Keep one of each.")
    counted = wanted.isin(spots) | ~wanted.isin(table.index)
    if (n_lost := int((~placed if ignored is None else ~placed & ~ignored).sum())) | (n_spare := int((~counted).sum())):
        text = f"Left out {n_lost} barcode(s) with counts but no position, and {n_spare} with a position but no counts."
        if lenient and placed[-2:].any() and counted[-2:].any() and n_lost + n_spare < len(spots) / 4:
            logg.info(text)
        else:
            warnings.warn(
                f"{text} If that is unexpected, {table_path if n_lost >= n_spare else counts_path} may be truncated.",
                stacklevel=3,
            )
    adata = adata if placed.all() else AnnData(adata.X[placed], adata.obs[placed], adata.var)
    table = table.loc[adata.obs_names].rename_axis(None)
    adata.obs, adata.obsm["spatial"] = table.drop(columns=["x", "y"]), table[["x", "y"]].to_numpy(np.float64)
    return with_unit(adata, microns)


def with_unit(adata: AnnData, microns: float | None) -> AnnData:
    """Note the µm in one unit of the positions, if they are known."""
    if microns is not None:
        adata.obs[MICRONS] = float(microns)
    return adata
