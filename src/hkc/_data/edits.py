"""New results from old ones: cuts, grafts and names."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc._data.colours import shades
from hkc._data.result import Result, leaves_of

if TYPE_CHECKING:
    from collections.abc import Mapping


def cut_result(result: Result, k: int, parent: str) -> Result:
    """The level with `k` regions, as a result of its own."""
    tree, region = result.tree.cut(k)
    nodes = [tuple(np.flatnonzero(region == r).tolist()) for r in range(k)]
    names = None
    if result.names is not None:
        names = [result.names[node[0]] if result.title_of(node) else "" for node in nodes]
    return replace(
        result,
        tree=tree,
        leaves=np.append(region, np.int32(-1))[result.leaves],
        labels=[str(r) for r in range(k)],
        colours=[result.colour_of(node) for node in nodes],
        params=result.params | {"n_clusters": k},
        names=names,
        support=None if result.support is None else result.support[: k - 1],
        markers=None if result.markers is None or k == 1 else result.markers[result.markers["split"] < k],
        parent=parent,
        run=None,
    )


def graft_result(result: Result, leaf: int, branch: Result) -> Result:
    """Replace a leaf by the regions that `branch` found in it."""
    k, inside = branch.tree.n_leaves, branch.leaves >= 0

    def spliced(items: list[Any], new: list[Any]) -> list[Any]:
        return [*items[:leaf], *new, *items[leaf + 1 :]]

    return replace(
        result,
        tree=result.tree.graft(leaf, branch.tree),
        leaves=np.where(inside, leaf + branch.leaves, result.leaves + (k - 1) * (result.leaves > leaf)).astype(
            np.int32
        ),
        confidence=np.fmin(result.confidence, branch.confidence),
        labels=spliced(result.labels, [f"{result.labels[leaf]},{part}" for part in range(k)]),
        colours=spliced(result.colours, shades(result.colours[leaf], result.colours, k)),
        params=result.params | {"n_clusters": result.tree.n_leaves + k - 1},
        names=None if result.names is None else spliced(result.names, [result.names[leaf]] * k),
        support=None if result.support is None else np.append(result.support, np.full(k - 1, np.nan)),
        run=None,
    )


def name_result(result: Result, names: Mapping[Any, str]) -> Result:
    """Give regions their names; a smaller branch overrides a larger one."""
    given = list(result.names or [""] * result.tree.n_leaves)
    targets = [(leaves_of(result, region), name) for region, name in names.items()]
    for leaves, name in sorted(targets, key=lambda target: -len(target[0])):
        for leaf in leaves:
            given[leaf] = name
    return replace(result, names=given)
