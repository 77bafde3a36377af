"""What is done alike to NumPy and Dask arrays. Dask is imported only when one turns up."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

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
    return array[rows]
