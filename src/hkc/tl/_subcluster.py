"""Split one region further."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scanpy import logging as logg

from .. import _store
from .._checks import MAX_CLUSTERS, check_integer, resolve_seed
from .._palette import shades
from .._settings import scanpy_threads
from .._slots import target_of
from ..core.dendrogram import Dendrogram
from ._again import prepare_again
from ._annotate import leaves_of
from ._hkc import make_estimator

if TYPE_CHECKING:
    from anndata import AnnData

    from .._types import Seed


def subcluster(
    adata: AnnData,
    region: str | int,
    n_clusters: int,
    key: str = "hkc",
    *,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Run H-KC inside one leaf, with genes chosen for it, and graft the result into the tree.

    Region ``"3"`` becomes ``"3,0"``, ``"3,1"`` and so on, as in Scanpy. All other spots keep
    their label and colour, and the old splits keep their numbers, markers and support.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`, and the data that it was made from.
    region
        Label or name of the leaf.
    n_clusters
        Number of parts.
    key
        Where the result is. It is updated there.
    random_state, n_jobs, copy
        As in :func:`hkc.tl.hkc`.
    """
    result = _store.read(adata, key)
    leaf, *others = leaves_of(result, region)
    if others:
        raise ValueError(f"{region!r} covers {len(others) + 1} leaves. Name one of them by its label.")
    rows = np.flatnonzero(result.leaves == leaf)
    k = check_integer("n_clusters", n_clusters, 2, MAX_CLUSTERS + 1 - result.tree.n_leaves)
    if k > len(rows):
        raise ValueError(f"Region {region!r} has {len(rows)} spots, too few for {k} parts. Lower `n_clusters`.")
    seed = resolve_seed(random_state)
    start = logg.info(f"splitting region {region!r}")
    # ψ, τ and the subset were resolved for the whole section.
    fresh = {"n_clusters": k, "psi": "auto", "tau": "auto", "subset_size": "auto", "random_state": seed}
    estimator = make_estimator(result.params | fresh)
    with scanpy_threads(n_jobs):
        attributes, layout = prepare_again(adata, result, rows, seed)
        estimator.fit(attributes.values, graph=layout.graph, views=attributes.views)

    def spliced(items: list[Any], new: list[Any]) -> list[Any]:
        return [*items[:leaf], *new, *items[leaf + 1 :]]

    leaves, confidence = (result.leaves + (k - 1) * (result.leaves > leaf)).astype(np.int32), result.confidence.copy()
    leaves[rows], confidence[rows] = leaf + estimator.labels_, np.fmin(confidence[rows], estimator.confidence_)
    grown = replace(
        result,
        tree=result.tree.graft(leaf, Dendrogram.from_linkage(estimator.linkage_)),
        leaves=leaves,
        confidence=confidence,
        labels=spliced(result.labels, [f"{result.labels[leaf]},{part}" for part in range(k)]),
        colours=spliced(result.colours, shades(result.colours[leaf], result.colours, k)),
        params=result.params | {"n_clusters": result.tree.n_leaves + k - 1},
        names=None if result.names is None else spliced(result.names, [result.names[leaf]] * k),
        support=None if result.support is None else np.append(result.support, np.full(k - 1, np.nan)),
        run=None,
    )
    adata = target_of(adata, copy=copy)
    _store.forget_scanpy_results(adata, key)
    _store.write(adata, key, grown)
    logg.info("    finished", time=start, deep=f"updated `.obs[{key!r}]` and `.uns[{key!r}]`")
    return adata if copy else None
