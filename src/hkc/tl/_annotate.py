"""Name regions."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .. import _store
from .._slots import target_of

if TYPE_CHECKING:
    from anndata import AnnData


def annotate(adata: AnnData, names: Mapping[Any, str], key: str = "hkc", *, copy: bool = False) -> AnnData | None:
    """Name leaves or whole branches. Plots then use the names.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`.
    names
        From a leaf's label (``"3"``), a tuple of labels, or the branch that a split divides
        (``"split 2"``, as in :func:`hkc.get.tree`) to a name. Several may share a name, and a
        smaller branch overrides a larger one. Earlier names stay; ``""`` removes one.
    key
        Where the result is.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Sets ``.obs[key + "_name"]`` and its colours. Leaves without a name keep their label there.

    Examples
    --------
    >>> hkc.tl.annotate(adata, {"split 2": "cancer", "0": "in situ", ("4", "5"): "stroma"})
    """
    result = _store.read(adata, key)
    if not isinstance(names, Mapping) or not all(isinstance(name, str) for name in names.values()):
        raise TypeError("`names` must map regions to strings, such as {'0': 'tumour', 'split 2': 'stroma'}.")
    result.names = result.names or [""] * result.tree.n_leaves
    targets = [(leaves_of(result, region), name) for region, name in names.items()]
    for leaves, name in sorted(targets, key=lambda target: -len(target[0])):
        for leaf in leaves:
            result.names[leaf] = name
    adata = target_of(adata, copy=copy)
    _store.forget_scanpy_results(adata, f"{key}_name")
    _store.update(adata, key, result)
    return adata if copy else None


def sync(adata: AnnData, key: str = "hkc") -> None:
    """Make Scanpy's copy of the tree fit again after subsetting, renaming or reordering.

    The functions of hkc follow such changes by themselves. ``sc.pl.dendrogram`` and
    ``dendrogram=True`` do not. This puts the categories back in the tree's order, and stores
    the tree of those that are left.
    """
    _store.write(adata, key, _store.read(adata, key))


def leaves_of(result: _store.Result, region: Any) -> list[int]:
    """The leaves meant by a label, a name, ``"split j"``, or several of these."""
    if isinstance(region, tuple | frozenset):
        return [leaf for part in region for leaf in leaves_of(result, part)]
    for titles in (result.labels, result.titles):
        if found := [leaf for leaf, title in enumerate(titles) if title == str(region)]:
            return found
    if (match := re.fullmatch(r"split (\d+)", str(region))) and 1 <= int(match[1]) < result.tree.n_leaves:
        left, right = result.tree.splits[int(match[1]) - 1]
        return [*left, *right]
    raise KeyError(
        f"There is no region {region!r}. Use one of the labels {result.labels}, "
        f"or 'split 1' to 'split {result.tree.n_leaves - 1}' for a whole branch."
    )
