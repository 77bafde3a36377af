"""Stereo-seq's GEF files, in the layout that the SAW manual gives under "Expression matrix format"."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from hkc._text import naming_damage
from hkc.core.compute.arrays import check_sparse
from hkc.io._gem import ROWS, Counted

if TYPE_CHECKING:
    from collections.abc import Iterator
    from pathlib import Path

    from hkc._types import Array


def gef_counts(path: Path) -> Counted:
    """The finest bins of ``/geneExp``."""
    with naming_damage(path), h5py.File(path) as file:
        size = min(int(name.removeprefix("bin")) for name in file["geneExp"])
        return Counted(_chunks(path, f"geneExp/bin{size}"), size, _origin(file, file[f"geneExp/bin{size}/expression"]))


def gef_omics(path: Path) -> str:
    """What the file says that it counts."""
    with naming_damage(path), h5py.File(path) as file:
        return str(np.ravel(file.attrs.get("omics", ""))[0])


def gef_microns(path: Path) -> float | None:
    """The distance between positions, if the file gives it. It is in nm."""
    with naming_damage(path), h5py.File(path) as file:
        attrs = file["geneExp/bin1/expression"].attrs if "geneExp/bin1/expression" in file else file.attrs
        pitch = float(np.ravel(attrs.get("resolution", 0))[0])
    return pitch / 1000 if 100 <= pitch <= 1000 else None


def _origin(file: Any, rows: Any) -> tuple[int, int]:
    """Square bins count from ``minX`` and ``minY``, unless those merely say where their positions begin."""
    x, y = (int(np.ravel(rows.attrs.get(name, 0))[0]) for name in ("minX", "minY"))
    parts = (rows[start : start + ROWS] for start in range(0, len(rows), ROWS))
    if (x, y) == (0, 0) or (x, y) == tuple(np.min([(part["x"].min(), part["y"].min()) for part in parts], axis=0)):
        return _offset(file)
    return x, y


def _chunks(path: Path, group: str) -> Iterator[pd.DataFrame]:
    with h5py.File(path) as file:
        genes, rows = file[group]["gene"][:], file[group]["expression"]
        ends, names = _ends(genes, "count", len(rows)), pd.Categorical(_names(genes))
        for start in range(0, len(rows), ROWS):
            part = rows[start : start + ROWS]
            chunk = pd.DataFrame({name: part[name].astype(np.int64) for name in ("x", "y", "count")})
            if (chunk < 0).any(axis=None):
                raise ValueError("it has negative positions or counts")
            own = names[np.searchsorted(ends, start + np.arange(len(part)), "right") - 1]
            yield chunk.assign(gene=own.remove_unused_categories())


def gef_cells(path: Path, wanted: int | str | None) -> AnnData | None:
    """The cells of ``/cellBin``, if they are `wanted` or all that the file has."""
    with naming_damage(path), h5py.File(path) as file:
        if wanted != "cells" and "geneExp" in file:
            return None
        if "cellBin" not in file or isinstance(wanted, int):
            lacking = "cells" if wanted == "cells" else "square bins"
            raise ValueError(f"{path} has no {lacking}. Give the chip's other GEF file, or another `bin_size`.")
        cells, counts, genes = (file["cellBin"][name][:] for name in ("cell", "cellExp", "gene"))
        parts = (
            counts["count"].astype(np.float32),
            counts["geneID"].astype(np.int64),
            _ends(cells, "geneCount", len(counts)),
        )
        check_sparse(matrix := sparse.csr_matrix(parts, (len(cells), len(genes))), str(path))
        ids = cells["id"] if "id" in cells.dtype.names else np.arange(len(cells))
        obsm = {"spatial": np.column_stack([cells["x"], cells["y"]]).astype(float) + _offset(file)}
        return AnnData(matrix, pd.DataFrame(index=ids.astype(str)), pd.DataFrame(index=_names(genes)), obsm=obsm)


def _ends(table: Array, length: str, total: int) -> Array:
    """Each row of `table` owns a run of another table's rows. Returns where the runs begin and end."""
    ends = np.append(0, np.cumsum(table[length], dtype=np.int64))
    if ends[-1] != total or not total or (table["offset"] != ends[:-1])[table[length] > 0].any():
        raise ValueError("its offsets do not match its counts")
    return ends


def _names(genes: Any) -> Array:
    """SAW 8 has a name and an id, and earlier versions one field."""
    fields = [
        np.char.decode(genes[field].astype("S"))
        for field in ("geneName", "geneID", "gene")
        if field in genes.dtype.names
    ]
    return np.where(fields[0] == "", fields[-1], fields[0]).astype(object)


def _offset(file: Any) -> tuple[int, int]:
    x, y = (int(np.ravel(file.attrs.get(name, 0))[0]) for name in ("offsetX", "offsetY"))
    return x, y
