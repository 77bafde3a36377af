"""Small helpers for NumPy and Dask arrays. Dask is imported only when one turns up."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

if TYPE_CHECKING:
    from hkc._types import Array


def is_lazy(array: Any) -> bool:
    """Whether `array` is a Dask array, without importing Dask."""
    return hasattr(array, "__dask_graph__")


def take_rows(array: Any, rows: Array) -> Array:
    """Rows of a NumPy or Dask array."""
    if is_lazy(array):
        from hkc.core.compute.lazy import fetch_rows

        return fetch_rows(array, rows, np.asarray, np.vstack)
    return np.take(array, rows, axis=0)


def column_means(values: Array) -> Array:
    """``values.mean(axis=0)``, which for narrow arrays takes several times as long as this product."""
    return np.ones(len(values), values.dtype) @ values / len(values)


def spreads(values: Array) -> Array:
    """``values.std(axis=0)``, likewise."""
    return np.sqrt(column_means((values - column_means(values)) ** 2))


def scatter(values: Array) -> Array:
    """``values.T @ values`` in float64."""
    values = values.astype(np.float64, copy=False)
    return values.T @ values


def stacked(first: Any, second: Any) -> Any:
    """The rows of two arrays; lazy if either is."""
    if is_lazy(first) or is_lazy(second):
        from dask import array as da

        return da.concatenate([first, second])
    return np.vstack([first, second])


def check_sparse(matrix: Any, place: str) -> None:
    """Raise if a sparse matrix points beyond itself. SciPy's loops and ours trust it, and would end the process."""
    if not sparse.issparse(matrix) or matrix.format not in ("csr", "csc"):
        return
    n, width = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
    ends, indices = matrix.indptr, matrix.indices
    fits = len(ends) == n + 1 and ends[0] == 0 and ends[-1] <= len(indices) == len(matrix.data)
    # Read as unsigned, a negative index is a large one.
    largest = indices.view(f"u{indices.itemsize}").max(initial=0)
    if not fits or (ends[1:] < ends[:-1]).any() or (len(indices) and largest >= width):
        raise ValueError(f"{place} is damaged: its indices point beyond its shape {matrix.shape}. Get the data again.")
