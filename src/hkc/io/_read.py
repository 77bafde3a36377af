"""Read whatever a path holds."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData

from hkc._checks import check_integer
from hkc._data import logg
from hkc._data.join import join_sections
from hkc._data.read.expression import control_probes
from hkc._data.read.slots import LIBRARY
from hkc.io._instruments import Specimen, find_specimens
from hkc.io._stored import read_zarr

if TYPE_CHECKING:
    from collections.abc import Iterable

    from hkc.io._bundles import Bundle


def read(
    path: str | Path | Iterable[str | Path],
    *,
    bin_size: int | Literal["cells"] | None = None,
    section: str | None = None,
    table_key: str | None = None,
) -> AnnData:
    """Read an instrument's output, or a stored object. The kind is told from the files.

    It reads Visium (``spaceranger aggr`` too), Visium HD, Xenium, CosMx, MERSCOPE, Stereo-seq (GEM and GEF), Slide-seq,
    Curio Seeker, her2st, h5ad, zarr and SpatialData.
    Files may lie in one flat folder, gzipped and prefixed with their sample.

    Parameters
    ----------
    path
        A folder, one of a sample's files, or a list of these.
    bin_size
        For Visium HD, the size of the bins in µm (8), or ``"cells"`` for its segmented cells. For
        Stereo-seq, the side of a bin in positions (50), or ``"cells"``.
    section
        Read only the sample of this name.
    table_key
        The table of a SpatialData that has several.

    Returns
    -------
    Sparse counts of genes in ``X``, positions on the whole section in ``obsm["spatial"]``, the
    instrument's own columns in ``obs``, and any images in ``uns["spatial"]``. Control probes are left
    out, and their total is in ``obs["control_counts"]``. Several samples are joined on all their
    genes, and named in ``obs["library_id"]``. A stored object is returned as it is.
    """
    if bin_size not in (None, "cells"):
        bin_size = check_integer("bin_size", bin_size, 1)
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    found = [one for path in paths for one in find_specimens(Path(path).expanduser(), bin_size)]
    names = _distinct_names([one.files for one in found])
    if not names or (section is not None and section not in names):
        raise ValueError(
            f"There is no sample {section!r}. The samples are {names}." if names else "`path` is an empty list."
        )
    parts = {
        name: _read_one(one, name, table_key) for name, one in zip(names, found, strict=True) if section in (None, name)
    }
    aggregated = {name: LIBRARY for name, one in zip(names, found, strict=True) if one.files.get("aggr")}
    return parts.popitem()[1] if len(parts) == 1 else join_sections(parts, LIBRARY, aggregated)


def _distinct_names(bundles: list[Bundle]) -> list[str]:
    """Samples of one name get that of a folder above them too."""
    names = [files.name for files in bundles]
    for up in range(4):
        above = ["_".join(files.anchor.folder.parts[-up - 2 + bool(files.anchor.prefix) :][:1]) for files in bundles]
        longer = [
            f"{folder}_{name}" if names.count(name) > 1 else name for folder, name in zip(above, names, strict=True)
        ]
        names = longer if len(set(longer)) > len(set(names)) else names
    if len(set(names)) < len(names):
        raise ValueError(f"Several samples have the same name: {names}. Give each once, or rename their folders.")
    return names


def _read_one(specimen: Specimen, name: str, table_key: str | None) -> AnnData:
    instrument, files = specimen
    if not instrument.original:
        return read_zarr(files, table_key) if files.anchor.role == "zarr" else instrument.read(files)
    adata = instrument.read(files)
    controls = control_probes(adata.var)
    types = adata.var.get("feature_types", pd.Series("Gene Expression", adata.var_names))
    genes = ~controls & ((types == "Gene Expression").to_numpy() | ~types.isin(["Gene Expression"]).any())
    if controls.any():
        adata.obs["control_counts"] = adata.X @ controls.astype(np.float32)
        logg.info(f"left out {controls.sum()} control probes of {name}; their total is in `.obs['control_counts']`")
    if (others := ~genes & ~controls).any():
        names = ad.utils.make_index_unique(adata.var_names[others])
        adata.obsm["other_features"] = pd.DataFrame(adata.X[:, others].toarray(), adata.obs_names, names)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        if not genes.all():
            adata = AnnData(adata.X[:, genes], adata.obs, adata.var[genes], uns=adata.uns, obsm=dict(adata.obsm))
    adata.var_names_make_unique()
    if "spatial" in adata.uns and LIBRARY not in adata.obs:
        adata.uns["spatial"] = {name: adata.uns["spatial"][files.name]}
    return adata
