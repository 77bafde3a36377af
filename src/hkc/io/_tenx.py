"""10x Genomics' feature-barcode matrices, as h5 or mtx."""

from __future__ import annotations

import shutil
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np
import scanpy as sc
from anndata import AnnData

from hkc._text import naming_damage, open_bytes
from hkc.core.compute.arrays import check_sparse
from hkc.io._mtx import read_mtx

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
