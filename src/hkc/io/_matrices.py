"""Sparse matrices of counts: Matrix Market files, and 10x Genomics' feature-barcode matrices.

SciPy's reader ends the process on some damaged Matrix Market files, so it is not used.
"""

from __future__ import annotations

import shutil
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from hkc._text import naming_damage, open_bytes, open_text, split_fields, text_lines
from hkc.core.compute.arrays import check_sparse

if TYPE_CHECKING:
    from typing import TextIO

    from hkc.io._bundles import Bundle


_ENTRIES = 2_000_000


def read_mtx(path: Path, barcodes: Path, features: Path) -> AnnData:
    """The file has one row a feature. Its header is checked against the two lists before anything is allocated."""
    with open_text(path) as text:
        banner = text.readline(200).lower().split()
        line = next((line for line in text if line.strip() and line[0] != "%"), "")
        sizes, dense = [int(word) for word in line.split() if word.isdecimal()], banner[2:3] == ["array"]
        if banner[:2] != ["%%matrixmarket", "matrix"] or banner[4:] != ["general"] or len(sizes) != 3 - dense:
            raise ValueError(
                f"{path} does not begin as a general Matrix Market file does. Check that it is the right file."
            )
        spots, genes = _names(barcodes, sizes[1], path), _names(features, sizes[0], path)
        with naming_damage(path):
            matrix = sparse.csr_matrix(np.loadtxt(text, "f4").reshape(sizes[::-1])) if dense else _entries(text, *sizes)
    var = genes.rename(columns={0: "gene_ids", 2: "feature_types"}).filter(["gene_ids", "feature_types"])
    return AnnData(
        matrix, pd.DataFrame(index=spots[0].to_numpy()), var.set_axis(genes[min(1, genes.shape[1] - 1)].to_numpy())
    )


def _entries(text: TextIO, n_genes: int, n_spots: int, n_entries: int) -> sparse.csr_matrix:
    parts, found = [], 0
    for chunk in pd.read_csv(text, sep=r"\s+", header=None, dtype=np.float64, chunksize=_ENTRIES) if n_entries else ():
        gene, spot, value = chunk.to_numpy().T
        inside = (gene >= 1) & (gene <= n_genes) & (spot >= 1) & (spot <= n_spots) & (gene % 1 + spot % 1 == 0)
        if not (good := inside & np.isfinite(value)).all():
            raise ValueError(f"entry {found + good.argmin() + 1} is incomplete, or lies beyond the shape")
        parts.append((value.astype(np.float32), spot.astype(np.int32) - 1, gene.astype(np.int32) - 1))
        found += len(chunk)
    if found != n_entries or not found:
        raise ValueError(f"it has {found} entries, and its header says {n_entries}")
    values, spots, genes = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_matrix((values, (spots, genes)), (n_spots, n_genes))


def _names(path: Path, n: int, matrix: Path) -> pd.DataFrame:
    lines = [line for _, line in text_lines(path)]
    if len(lines) != n or not n:
        raise ValueError(
            f"{path} has {len(lines)} lines, and {matrix} needs {n}. It is truncated, or of another sample."
        )
    separator = next((mark for mark in "\t,;" if mark in lines[0]), "\t")
    names = pd.DataFrame([split_fields(line, separator) for line in lines])
    if names.iloc[:, :3].isna().any(axis=None):
        raise ValueError(f"Some lines of {path} lack a field. It may be truncated: download it again.")
    return names


def matrix_path(files: Bundle) -> Path:
    """The h5 file, unless only the mtx one is filtered."""
    h5, mtx = files.get("h5"), files.get("mtx")
    return (
        mtx
        if h5 and mtx and "raw_feature" in h5.name and "filtered" in f"{mtx.parent.name}{mtx.name}"
        else files.need("h5", "mtx")
    )


def read_features(files: Bundle) -> AnnData:
    """All features, with their ids and types in ``.var``."""
    path = matrix_path(files)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        return (
            _read_h5(path)
            if path == files.get("h5")
            else read_mtx(path, files.need("barcodes"), files.need("features"))
        )


def _read_h5(path: Path) -> AnnData:
    with tempfile.TemporaryDirectory() as folder, naming_damage(path):
        unpacked = Path(folder) / "matrix.h5" if path.suffix.lower() == ".gz" else path
        if unpacked != path:
            with open_bytes(path) as packed, unpacked.open("wb") as file:
                shutil.copyfileobj(packed, file)
        adata = sc.read_10x_h5(unpacked, gex_only=False)
        check_sparse(adata.X, str(path))
        with h5py.File(unpacked) as stored:
            factor = float(np.ravel(stored.attrs.get("protein_scaling_factor", 1))[0])
    # Xenium stores mean intensities times this factor, as whole numbers.
    if factor > 0 and factor != 1 and "feature_types" in adata.var:
        adata.X.data[(adata.var["feature_types"] == "Protein Expression").to_numpy()[adata.X.indices]] /= factor
    return adata
