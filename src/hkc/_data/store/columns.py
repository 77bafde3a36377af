"""Keys, and the plain forms in which values are stored."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._types import Array

#: Ids hold several small numbers, as the digits of this base.
BASE = 1000


def check_key(key: Any) -> None:
    """Raise unless `key` can name entries in h5ad and zarr."""
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"`key_added` must be a non-empty string without '/', got {key!r}.")


def is_result(entry: Any) -> bool:
    """Whether an entry of ``.uns`` is a result."""
    return isinstance(entry, Mapping) and "format_version" in entry


def owner(adata: AnnData, key: str) -> str:
    """The key of the result whose names `key` stands for; else `key` itself."""
    uns, stem = getattr(adata, "uns", {}), str(key).removesuffix("_name")
    return stem if not is_result(uns.get(key)) and is_result(uns.get(stem)) else key


def spots_of(adata: AnnData) -> pd.Index:
    """The ids of the spots."""
    return adata.obs_names


def fingerprint(adata: AnnData, key: str) -> int:
    """A number that changes with the labels, the names or their colours."""
    found = zlib.crc32(repr(list(adata.uns.get(f"{key}_name_colors", ()))).encode())
    for column in adata.obs.columns.intersection([key, f"{key}_mark", f"{key}_name"]):
        values = pd.Categorical(adata.obs[column])
        found = zlib.crc32(values.codes.tobytes() + repr(list(values.categories)).encode(), found)
    return found


def strings(values: Any) -> Array:
    """An array of text that h5ad and zarr take."""
    return np.array([str(value) for value in values], dtype=object)


def integers(column: pd.Series) -> Array:
    """Concatenating turns a column that some parts lack into floats with gaps."""
    return (column if column.dtype == np.int16 or column.dtype == np.int32 else column.fillna(-1)).to_numpy(np.int32)
