"""New results from old ones: cuts, grafts and names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import cycle, islice
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps

from hkc._checks import check_integer
from hkc._data.display.colours import as_hex, shades, split_colours
from hkc._data.result.base import Finer, Result
from hkc._data.result.regions import is_name, leaves_of, node_of, parts_of
from hkc.core.kernels.features import set_sizes

if TYPE_CHECKING:
    from collections.abc import Collection, Sequence

    from hkc._data.annotation.base import Annotation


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
    names = result.names and [result.names[node[0]] if result.title_of(node) else "" for node in nodes]
    support = (
        None if result.support is None else np.array([result.support[j - 1] if j < n_old else np.nan for j in numbers])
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
        markers=markers,
        parent=parent,
        comparison=None,
        unmatched=None,
        run=None,
    )
    if result.annotation is None:
        return level
    # A region that joins leaves of several names has none of them.
    said = result.annotation
    whole_leaf = np.array([*map(bool, said.shared(said.branches, result.leaves, n_old)), False])
    mixed = np.array([*(not name for name in said.shared(said.branches, leaves, k)), False])
    return level.annotated(
        replace(said, branches=np.where(whole_leaf[result.leaves] & mixed[leaves], -1, said.branches))
    )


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
        comparison=None,
        run=None,
    )
    return grown if grown.annotation is None else grown.annotated(grown.annotation)


def recoloured(result: Result, palette: str | Sequence[Any] | Mapping[str, Any] | None) -> Result:
    """With the colours of a colour map, a list, or a dict by label or name."""
    if palette is None:
        return result
    said = result.said
    if isinstance(palette, Mapping):
        names = {name: _colours([colour])[0] for name, colour in palette.items() if name in said.names}
        by_leaf = {
            leaf: colour
            for region, colour in palette.items()
            if region not in names or region in result.titles
            for leaf in leaves_of(result, region)
        }
        colours = _colours([by_leaf.get(leaf, colour) for leaf, colour in enumerate(result.colours)])
        names = {name: colours[leaf] for leaf in by_leaf if (name := result.titles[leaf]) in said.names} | names
        return replace(result, colours=colours, annotation=replace(said, colours={**said.colours, **names}))
    if isinstance(palette, str):
        scale = colormaps[palette]
        palette = list(scale(np.arange(scale.N) if scale.N <= 20 else np.linspace(0, 1, result.tree.n_leaves)))
    colours = list(islice(cycle(_colours(palette)), result.tree.n_leaves + len(said.names)))
    plain = replace(result, colours=colours[: result.tree.n_leaves], annotation=replace(said, colours={}))
    # A name that is no whole leaf's takes a further colour.
    further = dict(
        zip((name for name in said.names if name not in result.titles), colours[len(plain.colours) :], strict=False)
    )
    return replace(plain, annotation=replace(said, colours=further))


def _colours(palette: Sequence[Any]) -> list[str]:
    if not (colours := [found for colour in palette for found in as_hex([colour])]) or len(colours) < len(palette):
        raise ValueError(f"`palette` must hold colours that matplotlib knows, got {palette!r}.")
    return colours


def with_palette(result: Result, palette: Mapping[str, Any], *, strict: bool = True) -> Annotation:
    """The annotation with these colours for its names."""
    said = result.said
    if strict and (unknown := [name for name in palette if name not in said.names]):
        raise KeyError(f"`palette` has {unknown}, and the names are {list(said.names)}.")
    return replace(said, colours={**said.colours, **{name: _colours([own])[0] for name, own in palette.items()}})


def name_regions(result: Result, names: Mapping[Any, str]) -> Annotation:
    """Name branches, a smaller over a larger, and exchange earlier names. A mark is renamed, but never removed."""
    said, level = result.said, result.whole.tree.cut(result.tree.n_leaves).region
    renamed: dict[str, str] = {}
    targets = []
    for region, name in names.items():
        parts = parts_of(region)
        renamed |= {part: name for part in parts if is_name(result, part)}
        if node := [leaf for part in parts if not is_name(result, part) for leaf in node_of(result, part)]:
            targets.append((-len(set(level[node])), -len(node), name, np.isin(result.whole.leaves, node)))
    # A name stands for its branch, and so overrides a larger one.
    for old, name in renamed.items():
        if (spots := said.branches == said.names.index(old)).any() and old in result.titles:
            node = list(node_of(result, old))
            targets.append((-len(set(level[node])), -len(node), name, spots & (said.learnt < 0)))
    removed = [("", said.unmarked == said.names.index(old)) for old, name in renamed.items() if not name]
    said = said.with_branches(removed).renamed({old: name for old, name in renamed.items() if name})
    return said.with_branches([target[2:] for target in sorted(targets, key=lambda target: target[:2])])
