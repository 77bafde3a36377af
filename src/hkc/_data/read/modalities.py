"""Find the further modalities in an AnnData."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from hkc._checks import check_number
from hkc.core.compute.arrays import check_sparse, is_lazy
from hkc.core.modalities.kinds import EXPRESSION, Modality

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._types import Array

#: A column of whole numbers with at most the first number of values names clusters. More than the second are ids.
_FEW, _MAX_CATEGORIES = 100, 1000


def wishes_of(modalities: Any) -> tuple[list[str], list[float]]:
    """The keys that the argument names, and the share that it gives each, or NaN."""
    keys = [] if modalities is None else [modalities] if isinstance(modalities, str) else modalities
    if not isinstance(keys, Mapping | list | tuple | pd.Index) or not all(isinstance(key, str) for key in keys):
        raise TypeError(
            f"`modalities` must list keys of `.obsm` or columns of `.obs`, got {type(modalities).__name__}. Store "
            "arrays in `.obsm` first."
        )
    if EXPRESSION in keys:
        raise ValueError(f"{EXPRESSION!r} is what the genes are called, and they always count. Drop it, or rename it.")
    input = dict(keys) if isinstance(keys, Mapping) else dict.fromkeys(keys)
    shares = [
        np.nan if s is None else check_number(f"modalities[{k!r}]", s, 0, 1, closed=True) for k, s in input.items()
    ]
    if np.nansum(shares) > 1 + 1e-9:
        raise ValueError(f"The shares in `modalities` add up to {np.nansum(shares):g}. Lower them to 1 at most.")
    return list(input), shares


def read_modalities(adata: AnnData, keys: Sequence[str], shares: Sequence[float], rows: Array) -> list[Modality]:
    """Each of `keys`, from ``.obsm`` or else from ``.obs``."""
    found = []
    for key, share in zip(keys, shares, strict=True):
        if not has_modality(adata, key):
            raise KeyError(
                f"`modalities`: {key!r} is neither in `.obsm`, which has {list(adata.obsm)}, nor a column of `.obs`."
            )
        matrix, columns, categorical = _from_obsm(adata, key) if key in adata.obsm else _from_obs(adata.obs[key], key)
        found.append(Modality(key, matrix, rows, columns, categorical, None if np.isnan(share) else share))
    return found


def has_modality(adata: AnnData, key: str) -> bool:
    """Whether `read_modalities` would find it."""
    return key in adata.obsm or key in adata.obs


def _from_obs(column: pd.Series, key: str) -> tuple[Any, pd.Index, bool]:
    if column.dtype.kind == "f" or (column.dtype.kind in "iu" and column.nunique() > _FEW):
        return column.to_numpy(np.float32, na_value=np.nan)[:, None], pd.Index([key]), False
    classes = pd.Categorical(column).remove_unused_categories()
    if not 0 < (k := len(classes.categories)) <= _MAX_CATEGORIES:
        raise ValueError(f"`.obs[{key!r}]` has {k} categories, and a modality needs 1 to {_MAX_CATEGORIES}. Drop it.")
    known = classes.codes >= 0
    ones = np.ones(known.sum(), np.float32), classes.codes[known], np.append(0, np.cumsum(known))
    return sparse.csr_matrix(ones, (len(column), k)), classes.categories.astype(str), True


def _from_obsm(adata: AnnData, key: str) -> tuple[Any, pd.Index, bool]:
    matrix, columns, place = adata.obsm[key], None, f"`.obsm[{key!r}]`"
    if isinstance(matrix, pd.DataFrame):
        if text := [name for name, dtype in matrix.dtypes.items() if dtype.kind not in "biuf"]:
            raise TypeError(f"{place} must hold numbers, and its columns {text[:3]} do not. Move those to `.obs`.")
        columns, matrix = matrix.columns.astype(str), matrix.to_numpy(np.float32, na_value=np.nan)
    elif sparse.issparse(matrix):
        check_sparse(matrix, place)
        matrix = matrix.tocsr()
    elif not is_lazy(matrix):
        matrix = np.asarray(matrix)
    matrix = matrix[:, None] if len(matrix.shape) == 1 else matrix
    if len(matrix.shape) != 2 or not matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"{place} must have one row of numbers a spot, got {matrix.dtype} of shape {matrix.shape}. Reshape it."
        )
    return matrix, columns if columns is not None and columns.is_unique else pd.RangeIndex(matrix.shape[1]), False
