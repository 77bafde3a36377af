"""Stereo-seq's counts, from GEM or GEF, summed in square bins or in cells."""

from __future__ import annotations

import re
import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.spatial import cKDTree

from hkc._checks import check_integer
from hkc._data import logg
from hkc._text import naming_damage
from hkc.io._gef import gef_cells, gef_counts, gef_microns
from hkc.io._gem import gem_chip, gem_counts
from hkc.io._tables import with_unit

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from hkc._types import Array
    from hkc.io._bundles import Bundle, Found
    from hkc.io._gem import Counted

BIN_SIZE = 50
#: The µm between a chip's positions, by its serial number. The first is that of the commercial chips.
PITCHES = {r"[ABCDY]\d{5}[A-Z]\w+|SS2\d\w+|FP2\d\w+": 0.5, r"DP84\d\w+": 0.715}


def read_stereoseq(files: Bundle) -> AnnData:
    """Bins are named by their corner and placed at their centre. Positions count DNBs from the chip's origin."""
    adata = _read(files.anchor, files.bin_size)
    if files.proteins is not None:
        proteins = _read(files.proteins, files.bin_size)
        distances, found = cKDTree(proteins.obsm["spatial"]).query(adata.obsm["spatial"])
        rows = (
            proteins.obs_names.get_indexer(adata.obs_names)
            if files.bin_size == "cells"
            else np.where(distances, -1, found)
        )
        if (rows >= 0).mean() < 0.5:
            warnings.warn(
                f"{files.proteins.path} has other bins or cells than the genes, and is left out.", stacklevel=4
            )
        else:
            counts = proteins.X[rows].toarray() * (rows >= 0)[:, None]
            adata.obsm["other_features"] = pd.DataFrame(counts, adata.obs_names, proteins.var_names)
    return with_unit(adata, _pitch(files.anchor))


def _pitch(file: Found) -> float:
    """By what the file records, or by the chip's number in its header or in its name."""
    if file.role == "gef" and (microns := gef_microns(file.path)):
        return microns
    stated = gem_chip(file.path) if file.role == "gem" else ""
    for number, pitch in PITCHES.items():
        if re.search(rf"(?<![A-Za-z\d])(?:{number})", stated or file.prefix):
            return pitch
    taken = "The usual 0.5 µm is taken. Early chips have 0.715 µm or more: for those, set `.obs['microns_per_unit']`."
    if stated:
        warnings.warn(f"{stated!r} of {file.path} is no known chip, so its pitch is not known. {taken}", stacklevel=5)
    else:
        logg.warning(f"{file.path} names no chip, so its pitch is not known. {taken}")
    return 0.5


def _read(file: Found, bin_size: int | str | None) -> AnnData:
    path, gef = file.path, file.role == "gef"
    if gef and (cells := gef_cells(path, wanted=bin_size)) is not None:
        return cells
    counted = gef_counts(path) if gef else gem_counts(path, cells=bin_size == "cells")
    if bin_size == "cells":
        return _cells(counted)
    if counted.has_cells and bin_size is None:
        warnings.warn(
            f"{path} holds cells, and is read in square bins. Pass `bin_size='cells'`, or the squares' size.",
            stacklevel=5,
        )
    unit = counted.bin_size
    size = max(BIN_SIZE // unit, 1) * unit if bin_size is None else check_integer("bin_size", bin_size, 1)
    if size % unit:
        raise ValueError(f"{path} is in bins of {unit} already. Choose a multiple of that as `bin_size`.")
    with naming_damage(path):
        return _bins(counted, size)


def _bins(counted: Counted, size: int) -> AnnData:
    chunks, unit = counted.chunks, counted.bin_size
    if unit > 1:
        # The vendor's tools write either the bins' numbers or their corners.
        chunks = list(chunks)
        unit = unit if any((chunk[["x", "y"]].to_numpy() % unit).any() for chunk in chunks) else 1

    def corner(chunk: pd.DataFrame) -> Array:
        return (chunk["x"].to_numpy() * unit // size << 32) + chunk["y"].to_numpy() * unit // size

    matrix, keys, genes = _summed(chunks, corner)
    corners = np.column_stack(np.divmod(keys, 2**32)) * size
    obs = pd.DataFrame(index=[f"{x}_{y}" for x, y in corners.tolist()])
    return AnnData(matrix, obs, pd.DataFrame(index=genes), obsm={"spatial": corners + size / 2 + counted.offset})


def _cells(counted: Counted) -> AnnData:
    """A cell lies at the mean of its counts. Cell 0 holds those outside all cells, unless it is as small as one."""
    moments = []

    def cell(chunk: pd.DataFrame) -> Array:
        weighted = chunk[["x", "y"]].mul(chunk["count"], axis=0).assign(count=chunk["count"])
        weighted["squares"] = (chunk[["x", "y"]].astype(float) ** 2).sum(axis=1) * chunk["count"]
        moments.append(weighted.groupby(chunk["cell"]).sum())
        return chunk["cell"].to_numpy()

    matrix, ids, genes = _summed(counted.chunks, cell)
    sums = pd.concat(moments).groupby(level=0).sum().loc[ids].to_numpy(float)
    means = sums[:, [0, 1, 3]] / sums[:, 2:3].clip(1)
    spreads = means[:, 2] - (means[:, :2] ** 2).sum(axis=1)
    kept = ((ids > 0) | (spreads <= 2 * spreads[ids > 0].max(initial=0) + 1)) & (sums[:, 2] > 0)
    obsm = {"spatial": means[kept, :2] + counted.offset}
    return AnnData(matrix[kept], pd.DataFrame(index=ids[kept].astype(str)), pd.DataFrame(index=genes), obsm=obsm)


def _summed(
    chunks: Iterable[pd.DataFrame], key: Callable[[pd.DataFrame], Array]
) -> tuple[sparse.csr_matrix, Array, pd.Index]:
    """The counts by key and gene, and the keys and the genes in their order."""
    bins, genes = pd.Index([], dtype=np.int64), pd.Index([], dtype=object)
    sums: list[sparse.csr_matrix] = []
    for chunk in chunks:
        codes, keys = pd.factorize(key(chunk))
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
    matrix = matrix[rows]
    matrix = sparse.csr_matrix(
        (matrix.data, np.argsort(columns).astype(np.int32)[matrix.indices], matrix.indptr), matrix.shape
    )
    matrix.sort_indices()
    return matrix, bins.to_numpy()[rows], genes[columns]
