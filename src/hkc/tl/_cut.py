"""A coarser level of the tree."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scanpy import logging as logg

from .. import _store
from .._checks import check_integer
from .._slots import target_of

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
    result = _store.read(adata, key)
    k = check_integer("n_clusters", n_clusters, 1, result.tree.n_leaves)
    key_added = f"{key}_{k}" if key_added is None else key_added
    _store.check_key(key_added)
    if key_added == key:
        raise ValueError(f"The cut would replace the full tree in {key!r}. Choose another `key_added`.")
    tree, region = result.tree.cut(k)
    nodes = [tuple(np.flatnonzero(region == r).tolist()) for r in range(k)]
    names = None
    if result.names is not None:
        names = [result.names[node[0]] if result.title_of(node) else "" for node in nodes]
    coarse = replace(
        result,
        tree=tree,
        leaves=np.append(region, np.int32(-1))[result.leaves],
        labels=[str(r) for r in range(k)],
        colours=[result.colour_of(node) for node in nodes],
        params=result.params | {"n_clusters": k},
        names=names,
        support=None if result.support is None else result.support[: k - 1],
        markers=None if result.markers is None or k == 1 else result.markers[result.markers["split"] < k],
        parent=key,
        run=None,
    )
    adata = target_of(adata, copy=copy)
    _store.clear(adata, key_added)
    _store.write(adata, key_added, coarse)
    logg.info(f"added `.obs[{key_added!r}]`, with {k} regions")
    return adata if copy else None
