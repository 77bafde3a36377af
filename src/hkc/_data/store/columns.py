"""Keys, and the plain forms in which values are stored."""

from __future__ import annotations

import re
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
#: How the column of each layer of names ends, and that of the names as they were last stored.
LAYER_SUFFIXES = {
    "marks": "_mark",
    "learnt": "_name_learnt",
    "branches": "_name_branch",
    "carried": "_name_carried",
    "markers": "_name_markers",
}
STORED = "_name_stored"
#: How the column ends that says what a measure rests on.
BASIS = "_basis"
_NAME_KEY = re.compile(r"(.*)_name(?:_level_([1-9]\d*))?", re.DOTALL)


def check_key(key: Any, argument: str = "key_added") -> None:
    """Raise unless `key` can name entries in h5ad and zarr."""
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"`{argument}` must be a non-empty string without '/', got {key!r}.")


def is_result(entry: Any) -> bool:
    """Whether an entry of ``.uns`` is a result."""
    return isinstance(entry, Mapping) and "format_version" in entry


def has_result(adata: AnnData, key: str) -> bool:
    """Whether `key` holds a result, or the names of one."""
    return is_result(adata.uns.get(owner(adata, key)))


def owner(adata: AnnData, key: str) -> str:
    """The key of the result whose names `key` stands for; else `key` itself."""
    uns, match = getattr(adata, "uns", {}), _NAME_KEY.fullmatch(str(key))
    return match[1] if match and not is_result(uns.get(key)) and is_result(uns.get(match[1])) else key


def level_key(key: str, level: int) -> str:
    """The column of one level of the names."""
    return f"{key}_name_level_{level}"


def level_of(key: str) -> int | None:
    """The level that a column of names shows; None for the finest names."""
    return int(match[2]) if (match := _NAME_KEY.fullmatch(key)) and match[2] else None


def name_keys(adata: AnnData, key: str) -> list[str]:
    """The column of the names of `key`, and then those of their levels that are stored."""
    found = (_NAME_KEY.fullmatch(name) for name in (*adata.obs.columns, *adata.uns) if isinstance(name, str))
    levels = sorted({int(match[2]) for match in found if match and match[1] == key and match[2]})
    return [f"{key}_name", *(level_key(key, level) for level in levels)]


def is_bookkeeping(column: str) -> bool:
    """Whether a column of ``.obs`` is there only for hkc to read."""
    layers = "_name_id", "_name_learnt", "_name_branch", "_name_markers", "_name_markers_confidence", STORED
    return column.endswith(
        (
            "_leaf_id",
            "_finest",
            "_malignancy_reference",
            *layers,
            *(kind + BASIS for kind in ("distance", "patch", "margin")),
        )
    )


def spots_of(adata: AnnData) -> pd.Index:
    """The ids of the spots."""
    return adata.obs_names


def fingerprint(adata: AnnData, key: str) -> int:
    """A number that changes with the labels, the names or their colours."""
    table = np.ravel(adata.uns[key].get("name_table", ())) if is_result(adata.uns.get(key)) else ()
    found = zlib.crc32(repr([*adata.uns.get(f"{key}_name_colors", ()), *table]).encode())
    for column in adata.obs.columns.intersection([key, f"{key}_mark", f"{key}_name"]):
        values = pd.Categorical(adata.obs[column])
        found = zlib.crc32(values.codes.tobytes() + repr(list(values.categories)).encode(), found)
    return found


def differs(now: pd.Categorical, before: pd.Categorical) -> Array:
    """The mask of the spots at which two columns of text differ."""
    # A title that is new matches neither an old one nor a missing value.
    places = before.categories.get_indexer(now.categories)
    return np.append(np.where(places < 0, -2, places), -1)[now.codes] != before.codes


def as_key(name: str) -> str:
    """Any text as a key that h5ad and zarr take."""
    return name.encode().hex()


def strings(values: Any) -> Array:
    """An array of text that h5ad and zarr take."""
    return np.array([str(value) for value in values], dtype=object)


def integers(column: pd.Series) -> Array:
    """Concatenating turns a column that some parts lack into floats with gaps."""
    return (column if column.dtype == np.int16 or column.dtype == np.int32 else column.fillna(-1)).to_numpy(np.int32)
