"""AnnData and SpatialData on disk."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import anndata as ad
from anndata import AnnData

from hkc._data.read.spatialdata import as_anndata
from hkc._text import naming_damage, open_bytes
from hkc.core.compute.arrays import check_sparse

if TYPE_CHECKING:
    from hkc.io._bundles import Bundle


def read_h5ad(files: Bundle) -> AnnData:
    """The object as it was stored."""
    with naming_damage(path := files.need("h5ad")):
        if path.suffix.lower() != ".gz":
            return _checked(ad.read_h5ad(path), path)
        with open_bytes(path) as packed, tempfile.TemporaryDirectory() as folder:
            with (unpacked := Path(folder) / "data.h5ad").open("wb") as file:
                shutil.copyfileobj(packed, file)
            return _checked(ad.read_h5ad(unpacked), path)


def read_zarr(files: Bundle, table_key: str | None = None) -> AnnData:
    """An AnnData, or a SpatialData's table with the centroids of its elements."""
    if not ((path := files.need("zarr")) / "tables").is_dir():
        with naming_damage(path):
            return _checked(ad.read_zarr(path), path)
    try:
        import spatialdata
    except ImportError as error:
        raise ImportError(f"{path} needs spatialdata, which fails to import: {error}. Upgrade spatialdata.") from error
    with naming_damage(path):
        sdata = spatialdata.read_zarr(path, selection=("labels", "shapes", "tables"))
    return _checked(as_anndata(sdata, table_key), path)


def _checked(adata: AnnData, path: Path) -> AnnData:
    for matrix in (
        adata.X,
        getattr(adata.raw, "X", None),
        *adata.layers.values(),
        *adata.obsp.values(),
        *adata.obsm.values(),
    ):
        check_sparse(matrix, f"A matrix in {path}")
    return adata
