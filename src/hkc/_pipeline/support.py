"""How often each split comes back when the spots are resampled."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc._pipeline.attributes import describe
from hkc._pipeline.main import lay_out, stored_method, stored_recipe
from hkc.core.compute.parallel import thread_map

if TYPE_CHECKING:
    from hkc._data.read.input import Input
    from hkc._data.result.base import Result
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram

KEPT_SHARE = 0.8
_MAX_SPOTS = 50_000


def resample_splits(input: Input, result: Result, n_resamples: int, rng: np.random.Generator) -> Array:
    """The mean score of each split over new runs on parts of `input`."""
    recipe, method = stored_recipe(result), stored_method(result, len(input.rows), n_clusters=None, psi="auto")
    points = describe(input, lay_out(input, recipe.preset, method), recipe, method.random_state).points
    pool = points.graph.sample(_MAX_SPOTS, rng)
    points, leaves = points.of(pool), result.leaves[input.rows[pool]]

    def score(child: np.random.Generator) -> Array:
        kept = np.sort(child.choice(len(pool), int(np.ceil(KEPT_SHARE * len(pool))), replace=False))
        k = min(np.count_nonzero(result.sizes), len(kept))
        psi = "auto" if result.params["kernel"] == "fitted" else min(result.params["psi"], len(kept))
        again = stored_method(result, len(kept), n_clusters=k, psi=psi, random_state=child).fit(points.of(kept))
        return match_splits(result.tree, leaves[kept], again.level.tree, again.labels)

    return np.mean(thread_map(score, rng.spawn(n_resamples), "resampling"), axis=0)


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
