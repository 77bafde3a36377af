"""10x Genomics' feature-barcode matrices, as h5 or mtx."""

from __future__ import annotations

import shutil
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import sparse
from scipy.io import mmread

from hkc._text import naming_damage, open_bytes, split_fields, text_lines

if TYPE_CHECKING:
    from hkc.io._bundles import Bundle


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
            else _read_mtx(path, files.need("barcodes"), files.need("features"))
        )


def _read_h5(path: Path) -> AnnData:
    with tempfile.TemporaryDirectory() as folder, naming_damage(path):
        if path.suffix.lower() != ".gz":
            return sc.read_10x_h5(path, gex_only=False)
        with open_bytes(path) as packed, (unpacked := Path(folder) / "matrix.h5").open("wb") as file:
            shutil.copyfileobj(packed, file)
        return sc.read_10x_h5(unpacked, gex_only=False)


def _read_mtx(path: Path, barcodes: Path, features: Path) -> AnnData:
    """Scanpy's reader takes only three fixed names in one folder, all gzipped or none."""
    with open_bytes(path) as raw, naming_damage(path):
        matrix = sparse.csr_matrix(mmread(raw).T, dtype=np.float32)
    spots, genes = _names(barcodes, matrix.shape[0], path), _names(features, matrix.shape[1], path)
    var = genes.rename(columns={0: "gene_ids", 2: "feature_types"}).filter(["gene_ids", "feature_types"])
    return AnnData(
        matrix, pd.DataFrame(index=spots[0].to_numpy()), var.set_axis(genes[min(1, genes.shape[1] - 1)].to_numpy())
    )


def _names(path: Path, n: int, matrix: Path) -> pd.DataFrame:
    lines = [line for _, line in text_lines(path)]
    if len(lines) != n:
        raise ValueError(
            f"{path} has {len(lines)} lines, and {matrix} needs {n}. It is truncated, or of another sample."
        )
    separator = next((mark for mark in "\t,;" if mark in lines[0]), "\t")
    names = pd.DataFrame([split_fields(line, separator) for line in lines])
    if names.iloc[:, :3].isna().any(axis=None):
        raise ValueError(f"Some lines of {path} lack a field. It may be truncated: download it again.")
    return names
