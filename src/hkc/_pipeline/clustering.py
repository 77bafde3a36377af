"""The main call's way from input to result, as `docs/method.md` tells it, and the support of its splits."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hkc._data.annotation.base import Annotation
from hkc._data.display.colours import tree_colours
from hkc._data.result.base import Finer, Result, from_params
from hkc._pipeline.batches import warn_if_regions_are_batches
from hkc._pipeline.cache import SharedEmbedding, clear_cache
from hkc._pipeline.depth import count_ratios, report_count_ratios, warn_if_a_region_is_shallow
from hkc._pipeline.embedding import Embedding, build_layout, embed, stored_recipe
from hkc.core.clustering.model import Request
from hkc.core.compute.parallel import thread_map
from hkc.core.expression.recipe import Recipe
from hkc.core.expression.values import COUNTS
from hkc.core.kernels.features import set_sizes
from hkc.core.methods import choose_method
from hkc.core.modalities.kinds import EXPRESSION
from hkc.core.space.graph import Layout
from hkc.core.space.overlay import warn_if_overlaid
from hkc.core.space.sections import planes_of
from hkc.core.space.tiling import label_spots, make_tiling
from hkc.core.space.wl import smooth, wl_embedding

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc._data.read.input import Input
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram
    from hkc.core.clustering.model import Method, Model
    from hkc.core.space.tiles import Tile


def find_regions(
    input: Input, recipe: Recipe, method: Method, *, keep_embedding: bool = False
) -> tuple[Result, Array | None, SharedEmbedding | None]:
    """Link neighbours, embed the spots and cluster them.

    Also returns the smoothed embedding if that is to be kept, and what later calls can share.
    """
    clear_cache()
    layout, embedding = _embed(input, recipe, method)
    model = method.fit(embedding.points)
    if layout.batches.any():
        warn_if_regions_are_batches(model.labels, layout.batches)
    result = _result(input, embedding, model)
    if embedding.recipe.values == COUNTS.description:
        warn_if_a_region_is_shallow(embedding.sample, model.labels)
        report_count_ratios(ratios := count_ratios(embedding.sample, model.labels, result.tree))
        result = replace(result, count_ratio=ratios if np.isfinite(ratios).any() else None)
    shared = None
    if is_default(recipe, method):
        shared = SharedEmbedding(input, result.params)
        shared.adopt(layout, embedding.points)
    if not keep_embedding:
        return result, None, shared
    n_hops = model.params["n_hops"]
    tiling = make_tiling(embedding.points.values, layout.graph, n_hops)
    (smoothed,) = label_spots(tiling, partial(_smooth_tile, model.feature_map.prepare, n_hops), label="smoothing")
    return result, input.among_all(smoothed, np.nan), shared


def _smooth_tile(prepare: Callable[[Any], Array], n_hops: int, tile: Tile, values: Any) -> tuple[Array]:
    return (smooth(prepare(values), tile.graph, n_hops)[: len(tile.own)],)


def is_default(recipe: Recipe, method: Method) -> bool:
    """Whether these give the graph and the embedding that all calls share."""
    return recipe.as_default() is recipe and not method.directed


def wl_levels_of(input: Input, recipe: Recipe, method: Method) -> Array:
    """All levels of the WL embedding, with NaN for left-out spots."""
    points = _embed(input, recipe, method)[1].points
    return input.among_all(wl_embedding(np.asarray(points.values), points.graph, method.n_hops or 0), np.nan)


def _embed(input: Input, recipe: Recipe, method: Method) -> tuple[Layout, Embedding]:
    layout = build_layout(input, recipe.preset, spatial=method.n_hops != 0, directed=method.directed)
    embedding = embed(input, layout, recipe, method.random_state)
    if not input.sections.any() and input.xy is not None and planes_of(input.xy, input.sections) is None:
        warn_if_overlaid(embedding.points, input.xy, input.groupings)
    return layout, embedding


def stored_method(result: Result, n: int, **fresh: Any) -> Method:
    """The method of `result` for `n` other spots. τ and the subset held for its own spots only."""
    return choose_method(from_params(Request, result.params, tau="auto", subset_size="auto", **fresh), n)


def _result(input: Input, embedding: Embedding, model: Model) -> Result:
    names, allowed = input.source.names.to_numpy(), input.source.masks.allowed
    genes = {} if embedding.genes is None else {"used": names[embedding.genes]}
    genes |= {} if embedding.unshared is None else {"unshared": names[embedding.unshared]}
    modalities = None
    if embedding.shares is not None:
        kinds = ["missing" if not len(own.present) else own.kind.name for own in input.modalities]
        first = embedding.recipe.values or ("missing" if input.source.absent else "features")
        titles = [EXPRESSION, *(own.name for own in input.modalities)]
        modalities = pd.DataFrame({"modality": titles, "kind": [first, *kinds], "share": embedding.shares})
    k, labels = model.level.tree.n_leaves, model.labels
    touching = embedding.points.graph.edges_between(labels, k) > 0
    return Result(
        modalities=modalities,
        annotation=Annotation.empty(input.n_obs),
        tree=model.level.tree,
        leaves=input.among_all(labels, -1),
        confidence=input.among_all(model.found.confidence, np.nan),
        finer=Finer(model.tree, input.among_all(model.found.labels, -1))
        if model.tree.n_leaves > len(model.means)
        else None,
        labels=[str(leaf) for leaf in range(model.level.tree.n_leaves)],
        colours=tree_colours(model.level.tree, touching, set_sizes(labels, k)),
        params=model.params | input.slots.params | embedding.recipe.params,
        evidence=None if model.evidence is None else pd.DataFrame(model.evidence),
        genes=genes | ({} if allowed.all() else {"allowed": names[allowed]}),
    )


SUBSET_SHARE = 0.8
_MAX_SPOTS = 50_000


def resample_splits(shared: SharedEmbedding, result: Result, n_resamples: int, rng: np.random.Generator) -> Array:
    """The mean score of each split over new runs on parts of the spots."""
    input = shared.input
    recipe, method = stored_recipe(result.params), stored_method(result, len(input.rows), n_clusters=None, psi="auto")
    points = shared.points if is_default(recipe, method) else _embed(input, recipe, method)[1].points
    pool = points.graph.sample(_MAX_SPOTS, rng)
    points, leaves = points.of(pool), result.leaves[input.rows[pool]]

    def score(child: np.random.Generator) -> Array:
        subset = np.sort(child.choice(len(pool), int(np.ceil(SUBSET_SHARE * len(pool))), replace=False))
        k = min(np.count_nonzero(result.sizes), len(subset))
        psi = "auto" if result.params["kernel"] == "fitted" else min(result.params["psi"], len(subset))
        again = stored_method(result, len(subset), n_clusters=k, psi=psi, random_state=child).fit(points.of(subset))
        return match_splits(result.tree, leaves[subset], again.level.tree, again.labels)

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
