"""A coarser level of the tree."""

from __future__ import annotations

from typing import TYPE_CHECKING

from scanpy import logging as logg

from hkc._checks import check_integer
from hkc._data import store
from hkc._data.edits import cut_result
from hkc._data.slots import target_of

if TYPE_CHECKING:
    from anndata import AnnData


def cut(
    adata: AnnData, n_clusters: int, *, key: str = "hkc", key_added: str | None = None, copy: bool = False
) -> AnnData | None:
    """Keep the first ``n_clusters - 1`` splits, with no refit.

    The cut is a result in its own right, so plots take it as `key`. Each region has the colour
    of its largest leaf, and the name that its leaves share. Confidences stay those of the leaves.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`.
    n_clusters
        Number of regions, at most that of the leaves.
    key
        Where that result is.
    key_added
        Where to store the cut; by default ``f"{key}_{n_clusters}"``.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Sets the same entries as :func:`hkc.tl.hkc`, under `key_added`.
    """
    result = store.read(adata, key)
    k = check_integer("n_clusters", n_clusters, 1, result.tree.n_leaves)
    key_added = f"{key}_{k}" if key_added is None else key_added
    store.check_key(key_added)
    if key_added == key:
        raise ValueError(f"The cut would replace the full tree in {key!r}. Choose another `key_added`.")
    coarse = cut_result(result, k, key)
    adata = target_of(adata, copy=copy)
    store.clear(adata, key_added)
    store.write(adata, key_added, coarse)
    logg.info(f"added `.obs[{key_added!r}]`, with {k} regions")
    return adata if copy else None
