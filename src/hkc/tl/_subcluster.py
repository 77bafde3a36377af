"""Split one region further."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc._checks import MAX_CLUSTERS, check_integer
from hkc._data import logg, store
from hkc._data.annotation.steps import Mark, NameSpots, Nest, Step, apply
from hkc._data.display.palettes import with_clear_borders
from hkc._data.read.input import read_again
from hkc._data.read.slots import target_of
from hkc._data.result.levels import graft_result
from hkc._data.result.regions import leaves_of
from hkc._data.settings import scanpy_threads
from hkc._pipeline.clustering import find_regions, stored_method
from hkc._pipeline.embedding import stored_recipe

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._types import Seed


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
    their region and colour, and the old splits keep their numbers, markers and support.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`, and the data that it was made from.
    region
        The leaf's number or label.
    n_clusters
        Number of parts.
    key
        Where the result is. It is updated there. With the column of labels, the label is divided and not the tree.
    random_state, n_jobs, copy
        As in :func:`hkc.tl.hkc`.
    """
    result = store.read(adata, key)
    leaf, *others = leaves_of(result, region)
    if others:
        raise ValueError(f"{region!r} covers {len(others) + 1} leaves. Name one of them by its label.")
    rows = np.flatnonzero(result.leaves == leaf)
    k = check_integer("n_clusters", n_clusters, 2, MAX_CLUSTERS + 1 - result.tree.n_leaves)
    if k > len(rows):
        raise ValueError(f"Region {region!r} has {len(rows)} spots, too few for {k} parts. Lower `n_clusters`.")
    method = stored_method(result, len(rows), n_clusters=k, psi="auto", random_state=random_state)
    start = logg.info(f"splitting region {region!r}")
    input = read_again(adata, result, rows)
    with scanpy_threads(n_jobs):
        branch = find_regions(input, stored_recipe(result.params), method)[0]
    adata = target_of(adata, copy=copy)
    if (own := store.owner(adata, key)) == key:
        store.write(adata, key, with_clear_borders(adata, graft_result(result, leaf, branch), result.colours))
    else:
        title = result.labels[leaf]
        parts = [(f"{title},{part}", branch.leaves == part) for part in range(k)]
        result = store.read(adata, own)
        marked = [(name, spots & (result.annotation.marks >= 0)) for name, spots in parts]
        steps: list[Step] = [NameSpots(parts), Mark(marked)]
        # The parts take the place of a nested name.
        if parent := result.annotation.names.lineage(title)[-2:-1]:
            steps.append(Nest({parent[0]: [name for name, _ in parts]}))
        store.update(adata, own, apply(result, *steps))
    logg.info("    finished", time=start, deep=f"updated `.obs[{key!r}]` and `.uns[{key!r}]`")
    return adata if copy else None
