"""Recognise what a path holds, and read it."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import anndata as ad
import scanpy as sc

from hkc.io._her2st import read_her2st
from hkc.io._slideseq import read_slideseq

if TYPE_CHECKING:
    from collections.abc import Callable
    from pathlib import Path


def read_any(path: Path, *, section: str | None = None, locations: Path | None = None) -> ad.AnnData:
    """Read h5ad, zarr, a Visium, Xenium or her2st folder, or a Slide-seq table."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if section is not None:
        return read_her2st(path, section)
    if locations is not None:
        return read_slideseq(path, locations)
    if path.is_file():
        if path.suffix.lower() != ".h5ad":
            raise ValueError(
                f"{path} is not an .h5ad file. For a Slide-seq table, add --locations; for 10x data, name the folder."
            )
        return _stored(ad.read_h5ad, path)
    if (path / "ST-cnts").is_dir() or (path / "data" / "ST-cnts").is_dir():
        raise ValueError(f"{path} holds the sections of the HER2 study. Choose one, as in --section H1.")
    if (path / "experiment.xenium").is_file():
        return _read_xenium(path)
    if (path / "spatial").is_dir() and (counts := sorted(path.glob("*_feature_bc_matrix.h5"))):
        return _read_visium(path, counts[0].name)  # "filtered" sorts before "raw"
    if (path / "obs").is_dir():
        return _stored(ad.read_zarr, path)
    raise ValueError(
        f"{path} is not a Visium, Xenium, her2st or AnnData zarr folder. Name one of these, or an .h5ad file."
    )


def _stored(reader: Callable[[Path], ad.AnnData], path: Path) -> ad.AnnData:
    try:
        return reader(path)
    except Exception as error:  # anndata raises many kinds for a damaged file
        raise ValueError(f"{path} cannot be read as an AnnData, and may be truncated ({error}).") from error


def _read_visium(path: Path, counts: str) -> ad.AnnData:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        # Scanpy's reader is deprecated, but Squidpy's loses a spot of Space Ranger 2's tables
        # up to its release 1.7, and 1.8 does not import beside Scanpy 1.13.
        if hasattr(sc, "read_visium"):
            adata = sc.read_visium(path, count_file=counts)
        else:
            from squidpy.read import visium

            adata = visium(path, counts_file=counts)
    adata.var_names_make_unique()
    return adata


def _read_xenium(path: Path) -> ad.AnnData:
    try:
        from spatialdata_io import xenium
    except ImportError:
        raise ImportError(
            "Reading Xenium needs spatialdata-io. Install scanpy-hkc with its extra `[xenium]`."
        ) from None
    unwanted = ("cells_boundaries", "nucleus_boundaries", "cells_labels", "nucleus_labels", "transcripts")
    images = ("morphology_mip", "morphology_focus", "aligned_images")
    return xenium(path, cells_as_circles=False, **dict.fromkeys(unwanted + images, False)).tables["table"]
