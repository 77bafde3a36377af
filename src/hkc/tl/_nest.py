"""Arrange the names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from hkc._data import store
from hkc._data.annotation.steps import Delete, Nest, Step, apply
from hkc._data.read.slots import target_of
from hkc._data.read.spatialdata import plain_table

if TYPE_CHECKING:
    from anndata import AnnData


def nest(
    adata: AnnData,
    children: Mapping[str, str | Iterable[str]],
    key: str = "hkc",
    *,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Arrange labels in a hierarchy, by saying that some are kinds of another. No spot changes its label.

    A parent then stands for itself and all below it, wherever a region is asked for. Its children
    take shades of its colour, unless you have chosen theirs.

    Parameters
    ----------
    adata
        An AnnData or a SpatialData with labels from :func:`mark`, :func:`annotate` or :func:`transfer`.
    children
        From a parent, which may be a new label, to its children in the order that legends are to have.
        Its earlier children stay. The parent ``""`` frees labels.
    key
        Where the result is.
    table_key, copy
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    Sets ``.obs[key + "_name_level_1"]`` for the coarsest labels, ``_level_2`` for the next, and so on.
    A spot with no label so deep keeps its own. Each of these columns works as a `key`.

    Examples
    --------
    >>> hkc.tl.nest(adata, {"cancer": ["invasive", "in situ"]})
    >>> hkc.pl.hkc_spatial(adata, "hkc_name_level_1")
    """
    if not isinstance(children, Mapping) or not all(isinstance(parent, str) for parent in children):
        raise TypeError("`children` must map parents to labels, such as {'cancer': ['invasive', 'in situ']}.")
    return _take(adata, Nest({parent: _listed(own) for parent, own in children.items()}), key, table_key, copy=copy)


def delete_names(
    adata: AnnData, names: str | Iterable[str], key: str = "hkc", *, table_key: str | None = None, copy: bool = False
) -> AnnData | None:
    """Delete labels, with their marks. Their spots and their children pass to their parent, if they have one.

    Parameters
    ----------
    adata
        An AnnData or a SpatialData with labels.
    names
        One label, or several.
    key
        Where the result is.
    table_key, copy
        As in :func:`hkc.tl.hkc`.
    """
    return _take(adata, Delete(_listed(names)), key, table_key, copy=copy)


def _listed(names: Any) -> list[str]:
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"Names are text, got {names!r}. Put a number in quotes.")
    return list(map(str, listed))


def _take(adata: AnnData, step: Step, key: str, table_key: str | None, *, copy: bool) -> AnnData | None:
    table = plain_table(adata, table_key)
    result = apply(store.read(table, key := store.owner(table, key)), step)
    store.update(table := target_of(table, copy=copy), key, result)
    return table if copy else None
