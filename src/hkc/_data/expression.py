"""Find an AnnData's expression, or its ready attributes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc._data.slots import look_up
from hkc.core.compute.arrays import is_lazy
from hkc.core.expression.attributes import Source
from hkc.core.expression.matrix import Expression, Scaling
from hkc.core.expression.projection import GeneMasks

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData

    from hkc._types import Array


def expression_of(adata: AnnData, layer: str | None, rows: Array | None = None) -> Expression:
    """The expression in `layer`, or in ``X``."""
    matrix = adata.X if layer is None else look_up(adata.layers, layer, "layer", ".layers")
    place = "X" if layer is None else f".layers[{layer!r}]"
    if matrix is None or adata.n_vars == 0:
        raise ValueError(f"`{place}` holds no expression. Name a `layer`, or attributes with `use_rep`.")
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise TypeError(f"`{place}` must hold real numbers, got {matrix.dtype}. Convert it.")
    if getattr(matrix, "format", "csr") != "csr":
        matrix = (matrix.to_memory() if hasattr(matrix, "to_memory") else matrix).tocsr()
    return Expression(matrix, np.arange(adata.n_obs) if rows is None else rows, place, _scaling(adata.var))


def _scaling(var: pd.DataFrame) -> Scaling | None:
    if all(name in var and var[name].dtype.kind == "f" for name in ("mean", "std")):
        return Scaling(var["mean"].to_numpy(np.float64), var["std"].to_numpy(np.float64))
    return None


def source_of(adata: AnnData, rows: Array, layer: str | None, use_rep: str | None, allowed: Array) -> Source:
    """The expression, or the attributes that `use_rep` names."""
    masks = GeneMasks(allowed, np.ones(adata.n_vars, bool))
    if use_rep is None:
        return Source(expression_of(adata, layer, rows), adata.var_names, masks)
    if use_rep == "X":
        matrix = expression_of(adata, layer).matrix
    else:
        matrix = look_up(adata.obsm, use_rep, "use_rep", ".obsm")
        matrix = matrix.tocsr() if hasattr(matrix, "tocsr") else matrix if is_lazy(matrix) else np.asarray(matrix)
    if len(matrix.shape) != 2 or matrix.shape[1] == 0:
        raise ValueError(f"`use_rep={use_rep!r}` must have one row a spot and some columns, got shape {matrix.shape}.")
    ready = 30 if "pca" in use_rep.lower() else matrix.shape[1]
    return Source(Expression(matrix, rows, f".obsm[{use_rep!r}]"), adata.var_names, masks, ready)
