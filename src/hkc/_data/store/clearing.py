"""Make room for a new result, and lose no name in doing so."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from hkc._data.annotation.base import Annotation, as_names
from hkc._data.store.columns import is_result
from hkc._data.store.names import forget_names, stored_marks
from hkc._data.store.results import read, write
from hkc._data.store.scanpy_slots import forget_scanpy_results

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.result.base import Result

_SUFFIXES = ("_confidence", "_leaf_id", "_finest", "_distance", "_unmatched", "_name_distance")
_NAME_SUFFIXES = ("_mark", "_name", "_name_id", "_name_confidence")


def renew(adata: AnnData, key: str, result: Result) -> None:
    """Store `result` in place of any other under `key`, with the marks that are there."""
    earlier = stored_marks(adata, key, Annotation.empty(adata.n_obs))
    with suppress(KeyError, ValueError):  # a result that no longer fits its AnnData has only that column
        earlier = read(adata, key, quiet=True).said.only_marks().tidied()
    clear(adata, key)
    if earlier.names:
        said = result.said.marked([(name, earlier.called(name)) for name in earlier.names])
        result = result.annotated(replace(said, colours={**earlier.colours, **said.colours}))
    write(adata, key, result)


def clear(adata: AnnData, key: str) -> None:
    """Remove a result and all that was derived from it. Its names move to another column."""
    for cut in [name for name, entry in adata.uns.items() if is_result(entry) and "parent" in entry]:
        for parent in (key, f"{key}_name"):
            remove_cut(adata, cut, parent)
    _set_names_aside(adata, key)
    was_result = is_result(adata.uns.get(key))
    for suffix in _NAME_SUFFIXES + _SUFFIXES * was_result:
        if key + suffix in adata.obs and not is_result(adata.uns.get(key + suffix)):
            del adata.obs[key + suffix]
    if was_result:
        del adata.uns[key]
    forget_scanpy_results(adata, key)
    forget_scanpy_results(adata, f"{key}_mark")
    forget_names(adata, key)


def remove_cut(adata: AnnData, key: str, parent: str) -> None:
    """Remove the result `key` with its labels, if it is a cut of `parent`."""
    if is_result(entry := adata.uns.get(key)) and entry.get("parent") == parent:
        clear(adata, key)
        if key in adata.obs:
            del adata.obs[key]


def _set_names_aside(adata: AnnData, key: str) -> None:
    column = f"{key}_name"
    if column not in adata.obs or is_result(adata.uns.get(column)):
        return
    names = np.asarray(as_names(adata.obs[column]), object)
    own = adata.obs[column].notna().to_numpy().copy()
    # The regions' labels are no names, and a cut's names may be those of its parent.
    parent = adata.uns[key].get("parent", "") if is_result(adata.uns.get(key)) else ""
    for other in (key, parent, f"{parent}_name"):
        if other in adata.obs:
            own &= names != np.asarray(as_names(adata.obs[other]), object)
    if not own.any():
        return
    aside = next(name for i in count(1) if (name := f"{column}_old{i if i > 1 else ''}") not in adata.obs)
    adata.obs[aside] = adata.obs[column]
    if f"{column}_colors" in adata.uns:
        adata.uns[f"{aside}_colors"] = adata.uns[f"{column}_colors"]
    warnings.warn(
        f"The earlier names of {key!r} are now in `.obs[{aside!r}]`. To use them again, pass that column to "
        "`hkc.tl.mark`.",
        stacklevel=5,
    )
