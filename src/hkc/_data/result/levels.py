"""New results from old ones: cuts and grafts."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc._checks import check_integer
from hkc._data.display.colours import shades, split_colours
from hkc._data.result.base import Finer, Result
from hkc.core.kernels.features import set_sizes

if TYPE_CHECKING:
    from collections.abc import Collection


def cut_result(result: Result, k: int, parent: str | None, splits: Collection[int] | None = None) -> Result:
    """The level with `k` regions, as a result of its own. `splits` are made in place of the first ``k - 1``."""
    whole, n_old = result.whole, result.tree.n_leaves
    numbers = sorted(range(1, k) if splits is None else splits)
    full = whole.tree.with_first(numbers)
    (tree, region), old = full.cut(k), whole.tree.cut(n_old).region
    # The old leaves that each new one covers, or the one that it is a part of.
    nodes = [tuple(np.unique(old[list(node)]).tolist()) for node in full.nodes_at(k)]
    leaves = np.append(region, np.int32(-1))[whole.leaves]
    colours = split_colours([result.colour_of(node) for node in nodes], nodes, set_sizes(leaves, k))
    names = result.names and [result.annotation.names.common(result.names[leaf] for leaf in node) for node in nodes]
    support, count_ratio = (
        None if own is None else np.array([own[j - 1] if j < n_old else np.nan for j in numbers])
        for own in (result.support, result.count_ratio)
    )
    markers = None if result.markers is None else result.markers[result.markers["split"].isin(numbers)]
    if markers is not None:
        markers = markers.assign(split=np.searchsorted(numbers, markers["split"]) + 1) if len(markers) else None
    level = replace(
        result,
        tree=tree,
        leaves=leaves,
        finer=Finer(full, whole.leaves) if k < full.n_leaves else None,
        labels=[str(r) for r in range(k)],
        colours=colours,
        params=result.params | {"n_clusters": k},
        names=names,
        support=support,
        count_ratio=count_ratio,
        markers=markers,
        parent=parent,
        comparison=None,
        unmatched=None,
        run=None,
    )
    if not result.is_annotated:
        return level
    # A region that joins leaves of several names has their common parent, or no name.
    annotation, branches = result.annotation, result.annotation.branches
    before, after = (
        np.array([*(annotation.names.codes[name] for name in annotation.shared(branches, own, n)), -1], np.int16)[own]
        for own, n in ((result.leaves, n_old), (leaves, k))
    )
    return level.annotated(replace(annotation, branches=np.where(before == branches, after, branches)))


def check_level(result: Result, n_clusters: Any, splits: Collection[int] | None) -> int:
    """The number of regions, if the stored tree has that level."""
    tree, k = result.whole.tree, check_integer("n_clusters", n_clusters, 1)
    if k > tree.n_leaves:
        raise ValueError(
            f"The stored tree has the levels 1 to {tree.n_leaves}, and `n_clusters` is {k}. Split a region with "
            f"`hkc.tl.subcluster`, or run `hkc.tl.hkc` with `n_clusters={k}`."
        )
    if splits is not None:
        numbers = {check_integer("splits", j, 1, tree.n_leaves - 1) for j in splits}
        reached = {tree.nodes[0], *(side for j in numbers for side in tree.splits[j - 1])}
        if not len(numbers) == len(splits) == k - 1 or not {sum(tree.splits[j - 1], ()) for j in numbers} <= reached:
            raise ValueError(
                f"`splits` must be {k - 1} different numbers, with those of all splits above each, got {list(splits)}."
            )
    return k


def graft_result(result: Result, leaf: int, branch: Result) -> Result:
    """Replace a leaf by the regions that `branch` found in it."""
    k, n_old, whole = branch.tree.n_leaves, result.tree.n_leaves, result.whole
    node, size = whole.tree.nodes_at(n_old)[leaf], branch.whole.tree.n_leaves
    full = whole.tree.graft(node, branch.whole.tree)
    full = full.with_first([*range(1, n_old), *range(full.n_leaves - size + 1, full.n_leaves - size + k)])
    finest = np.where(
        branch.leaves >= 0, node[0] + branch.whole.leaves, whole.leaves + (size - len(node)) * (whole.leaves > node[-1])
    )
    tree, region = full.cut(n_old + k - 1)

    def spliced(items: list[Any], new: list[Any]) -> list[Any]:
        return [*items[:leaf], *new, *items[leaf + 1 :]]

    grown = replace(
        result,
        tree=tree,
        leaves=np.append(region, np.int32(-1))[finest],
        finer=Finer(full, finest.astype(np.int32)) if full.n_leaves > tree.n_leaves else None,
        confidence=np.fmin(result.confidence, branch.confidence),
        labels=spliced(result.labels, [f"{result.labels[leaf]},{part}" for part in range(k)]),
        colours=spliced(result.colours, shades(result.colours[leaf], result.colours, k)),
        params=result.params | {"n_clusters": result.tree.n_leaves + k - 1},
        names=None if result.names is None else spliced(result.names, [result.names[leaf]] * k),
        support=None if result.support is None else np.append(result.support, np.full(k - 1, np.nan)),
        count_ratio=None if result.count_ratio is None else np.append(result.count_ratio, np.full(k - 1, np.nan)),
        comparison=None,
        run=None,
    )
    return grown.annotated(grown.annotation) if grown.is_annotated else grown
