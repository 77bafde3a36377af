"""Make room for a new result, and lose no name in doing so."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from itertools import count
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._data.annotation.base import as_names, assignments_of
from hkc._data.annotation.names import Names
from hkc._data.annotation.steps import Mark, apply
from hkc._data.read.slots import all_or_nothing
from hkc._data.store.columns import LAYER_SUFFIXES, STORED, is_result, name_keys
from hkc._data.store.measures import forget_measures
from hkc._data.store.names import forget_names, names_in, names_table, read_table, stored_marks
from hkc._data.store.results import read, write
from hkc._data.store.scanpy_slots import forget_scanpy_results

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.annotation.base import Annotation
    from hkc._data.result.base import Result

_SUFFIXES = ("_confidence", "_leaf_id", "_finest", "_distance", "_unmatched")
_NAME_SUFFIXES = (*LAYER_SUFFIXES.values(), STORED, "_name_id", "_name_carried_confidence", "_name_markers_confidence")
#: The labels that hkc gives to regions, such as "3" and "3,1".
_LABEL = re.compile(r"\d+(,\d+)*")


def with_earlier_marks(adata: AnnData, key: str, result: Result) -> Result:
    """`result` with the marks that are stored under `key`, and their nesting."""
    if (earlier := _annotation(adata, key).only_marks().tidied()).names:
        return apply(result, Mark(assignments_of(earlier.column(earlier.marks)), earlier.names))
    return result


@all_or_nothing
def overwrite(adata: AnnData, key: str, result: Result) -> None:
    """Store `result` in place of any other under `key`."""
    _clear(adata, key)
    write(adata, key, result)


@all_or_nothing
def remove_cut(adata: AnnData, key: str, parent: str) -> None:
    """Remove the result `key` with its labels, if it is a cut of `parent`."""
    if is_result(entry := adata.uns.get(key)) and entry.get("parent") == parent:
        _clear(adata, key)
        if key in adata.obs:
            del adata.obs[key]


def names_set_aside(adata: AnnData, column: str) -> tuple[pd.Series, Names] | None:
    """The names in a column that a second run set aside, without the labels among them; None for another column."""
    if not re.fullmatch(r".+_name_old\d*", column):
        return None
    names = read_table(adata.uns.get(f"{column}_table", ()))
    values = pd.Series(names_in(adata, column, names), adata.obs_names)
    labels = [title for title in values.cat.categories if title not in names and _LABEL.fullmatch(title)]
    return values.mask(values.isin(labels)), names


def _annotation(adata: AnnData, key: str) -> Annotation:
    with suppress(KeyError, ValueError):
        return read(adata, key, quiet=True).annotation
    return stored_marks(adata, key)  # a result that no longer fits its AnnData has only that column


def _clear(adata: AnnData, key: str) -> None:
    """Remove a result and all that was derived from it. Its names move to another column."""
    for cut in [name for name, entry in adata.uns.items() if is_result(entry) and "parent" in entry]:
        for parent in (key, *name_keys(adata, key)):
            remove_cut(adata, cut, parent)
    _set_names_aside(adata, key)
    was_result = is_result(adata.uns.get(key))
    forget_names(adata, key)
    forget_measures(adata, key)
    for own in (key, *name_keys(adata, key)):
        adata.uns.pop(f"{own}_differential", None)
    remove_columns(adata, key, of_regions=was_result)
    if was_result:
        del adata.uns[key]
    forget_scanpy_results(adata, key)
    forget_scanpy_results(adata, f"{key}_mark")


def remove_columns(adata: AnnData, key: str, *, of_regions: bool = True) -> None:
    """Remove the columns of an annotation, and those that go with the regions."""
    columns = [key + suffix for suffix in _NAME_SUFFIXES + _SUFFIXES * of_regions]
    columns += [view + suffix for view in name_keys(adata, key) for suffix in ("", "_confidence", "_distance")]
    for column in columns:
        if column in adata.obs and not is_result(adata.uns.get(column)):
            del adata.obs[column]


def with_renamed_labels(result: Result, kept: list[str]) -> Annotation:
    """The annotation, in which a region that the user renamed is a named branch, unless its label is `kept`."""
    unnamed = result.annotation.branches < 0
    renamed = [
        (label, unnamed & (result.leaves == leaf))
        for leaf, label in enumerate(result.labels)
        if not _LABEL.fullmatch(label) and label != kept[min(leaf, len(kept) - 1)]
    ]
    return result.annotation.written("branches", renamed)


def _set_names_aside(adata: AnnData, key: str) -> None:
    """Names are what the column of names says, and labels that the user has renamed."""
    column, ours = f"{key}_name", f"{key}_leaf_id" in adata.obs and key in adata.obs
    if is_result(adata.uns.get(column)) or not (column in adata.obs or ours):
        return
    labels, annotation = names_in(adata, key, Names()), _annotation(adata, key)
    renamed = [label for label in labels.categories if ours and not _LABEL.fullmatch(label)]
    if column not in adata.obs and not renamed:
        return
    shown = adata.obs[column if column in adata.obs else key]
    titles, labelled = np.asarray(as_names(shown), object), np.asarray(labels, object)
    titles[(annotation.shown < 0) & (titles == "region " + labelled.astype(str).astype(object))] = None
    plain = shown.astype(str).str.fullmatch(_LABEL.pattern).to_numpy(bool) & (annotation.shown < 0)
    titles[plain & labels.isin(renamed)] = labelled[plain & labels.isin(renamed)]
    own = pd.notna(titles) & ((titles != labelled) | labels.isin(renamed) | (annotation.shown >= 0))
    # A cut's names may be those of its parent.
    parent = adata.uns[key].get("parent", "") if is_result(adata.uns.get(key)) else ""
    new = own.copy()
    for other in {parent, f"{parent}_name"} & set(adata.obs.columns):
        new &= titles != np.asarray(as_names(adata.obs[other]), object)
    if not new.any():
        return
    names = annotation.names.knowing(pd.unique(titles[own]))
    titles[~own & pd.Series(titles).isin(list(names))] = None  # a label that could be taken for a name
    aside = next(name for i in count(1) if (name := f"{column}_old{i if i > 1 else ''}") not in adata.obs)
    if pd.Series(titles).equals(pd.Series(np.asarray(as_names(shown), object))):
        adata.obs[aside] = shown
        if f"{shown.name}_colors" in adata.uns:
            adata.uns[f"{aside}_colors"] = adata.uns[f"{shown.name}_colors"]
    else:
        adata.obs[aside] = pd.Categorical(titles)
    if names.depth > 1 or any(_LABEL.fullmatch(name) for name in names):
        adata.uns[f"{aside}_table"] = names_table(names)
    warnings.warn(
        f"The earlier labels of {key!r} are now in `.obs[{aside!r}]`. To use them again, pass that column to "
        "`hkc.tl.mark`.",
        stacklevel=6,
    )
