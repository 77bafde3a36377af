"""How often each split comes back when the spots are resampled."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scanpy import logging as logg

from .. import _store
from .._checks import check_integer, resolve_seed
from .._settings import scanpy_threads
from .._slots import target_of
from ..core.dendrogram import Dendrogram
from ..core.parallel import thread_map
from ..core.tiles import take_rows
from ._again import prepare_again
from ._hkc import make_estimator

if TYPE_CHECKING:
    from anndata import AnnData

    from .._types import Array, Seed

KEPT_SHARE = 0.8
_MAX_SPOTS = 50_000


def split_support(
    adata: AnnData,
    key: str = "hkc",
    *,
    n_resamples: int = 20,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Give each split a support from 0 to 1, which the dendrogram then shows.

    H-KC is run again on random 80% of the spots (of at most 50,000, in patches). A split scores
    by its best match in the new tree: the smaller of its two sides' Jaccard overlaps with
    the sides of a new split. Its support is the mean score. Genes and components stay fixed.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`, and the data that it was made from.
    key
        Where the result is.
    n_resamples
        Number of runs.
    random_state, n_jobs, copy
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    Adds ``support`` to ``.uns[key]``; read it with :func:`hkc.get.tree`.
    """
    result = _store.read(adata, key)
    n_resamples, rng = (
        check_integer("n_resamples", n_resamples, 1, 1000),
        np.random.default_rng(resolve_seed(random_state)),
    )
    start = logg.info("resampling")
    rows = np.flatnonzero(result.leaves >= 0)
    with scanpy_threads(n_jobs):
        attributes, layout = prepare_again(adata, result, rows, result.params["random_state"])
        pool = layout.graph.sample(_MAX_SPOTS, rng)
        values, graph, leaves = (
            take_rows(attributes.values, pool),
            layout.graph.subgraph(pool),
            result.leaves[rows[pool]],
        )

        def score(child: np.random.Generator) -> Array:
            kept = np.sort(child.choice(len(pool), int(np.ceil(KEPT_SHARE * len(pool))), replace=False))
            k = min(np.count_nonzero(result.sizes), len(kept))
            psi = "auto" if result.params["kernel"] == "fitted" else min(result.params["psi"], len(kept))
            fresh = {"n_clusters": k, "psi": psi, "tau": "auto", "subset_size": "auto", "random_state": child}
            again = make_estimator(result.params | fresh).fit(
                values[kept], graph=graph.subgraph(kept), views=attributes.views
            )
            return match_splits(result.tree, leaves[kept], Dendrogram.from_linkage(again.linkage_), again.labels_)

        result.support = np.mean(thread_map(score, rng.spawn(n_resamples), "resampling"), axis=0)
    adata = target_of(adata, copy=copy)
    _store.update(adata, key, result)
    logg.info("    finished", time=start, deep=f"added the support to `.uns[{key!r}]`")
    return adata if copy else None


def match_splits(tree: Dendrogram, leaves: Array, other: Dendrogram, other_leaves: Array) -> Array:
    """For each split of `tree`, how well the closest split of `other` parts the same spots."""
    if not tree.splits or not other.splits:
        return np.zeros(len(tree.splits))
    table = np.zeros((tree.n_leaves, other.n_leaves))
    np.add.at(table, (leaves, other_leaves), 1)
    ours, theirs = (np.array([np.isin(range(t.n_leaves), side) for side in t.nodes[1:]]) for t in (tree, other))
    shared = ours @ table @ theirs.T
    union = (ours @ table.sum(axis=1))[:, None] + theirs @ table.sum(axis=0) - shared
    overlap = shared / np.maximum(union, 1)
    straight, crossed = (
        np.minimum(overlap[::2, ::2], overlap[1::2, 1::2]),
        np.minimum(overlap[::2, 1::2], overlap[1::2, ::2]),
    )
    return np.maximum(straight, crossed).max(axis=1)
