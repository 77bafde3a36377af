"""Name regions."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from hkc._data import store
from hkc._data.choices import Choices
from hkc._data.edits import name_result
from hkc._data.slots import target_of

if TYPE_CHECKING:
    from pathlib import Path

    from anndata import AnnData


def annotate(
    adata: AnnData, names: Mapping[Any, str] | str | Path, key: str = "hkc", *, copy: bool = False
) -> AnnData | None:
    """Name leaves or whole branches. Plots then use the names.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`.
    names
        From a leaf's label (``"3"``), a tuple of labels, or the branch that a split divides
        (``"split 2"``, as in :func:`hkc.get.tree`) to a name. Several may share a name, and a
        smaller branch overrides a larger one. Earlier names stay; ``""`` removes one.
        Or the path of a file that :func:`hkc.pl.hkc_report` saved, which replaces all names. If it has
        another level open, that level is stored as ``key + "_view"``.
    key
        Where the result is.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Sets ``.obs[key + "_name"]`` with its colours and Scanpy's dendrogram.
    Leaves without a name keep their label there.

    Examples
    --------
    >>> hkc.tl.annotate(adata, {"split 2": "cancer", "0": "in situ", ("4", "5"): "stroma"})
    """
    result = store.read(adata, key)
    if isinstance(names, str | os.PathLike):
        choices = Choices.read(names, result)
        choices.apply(adata := target_of(adata, copy=copy), key, result)
        return adata if copy else None
    if not isinstance(names, Mapping) or not all(isinstance(name, str) for name in names.values()):
        raise TypeError("`names` must map regions to strings, such as {'0': 'tumour', 'split 2': 'stroma'}.")
    result = name_result(result, names)
    adata = target_of(adata, copy=copy)
    store.forget_scanpy_results(adata, f"{key}_name")
    store.update(adata, key, result)
    return adata if copy else None


def sync(adata: AnnData, key: str = "hkc") -> None:
    """Make Scanpy's copy of the tree fit again after subsetting, renaming or reordering.

    The functions of hkc follow such changes by themselves. ``sc.pl.dendrogram`` and
    ``dendrogram=True`` do not. This puts the categories back in the tree's order, and stores
    the tree of those that are left.
    """
    store.write(adata, key, store.read(adata, key))
