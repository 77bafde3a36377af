"""The words for regions: labels, names, and nodes of the whole tree."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from hkc._data.result.base import Result
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Node

_SIDES = ("left", "right")


def node_names(result: Result) -> dict[Node, str]:
    """The one name of each node of the whole tree: its label, else the split that divides it, else its side."""
    tree = result.whole.tree
    names = {
        node: f"split {number} {side}"
        for number, split in enumerate(tree.splits, 1)
        for node, side in zip(split, _SIDES, strict=True)
    }
    names |= {node: f"split {number}" for node, number in tree.split_of.items()}
    return names | dict(zip(tree.nodes_at(result.tree.n_leaves), result.labels, strict=True))


def parts_of(region: Any) -> list[str]:
    """The single regions in one, or in several."""
    if isinstance(region, tuple | frozenset | set | list | pd.Index | np.ndarray):
        return [part for one in region for part in parts_of(one)]
    return [str(region)]


def is_name(result: Result, part: str) -> bool:
    """Whether a word is one of the user's names. A label comes first, unless its leaf has that very name."""
    named = (result.names or [""] * len(result.labels))[result.labels.index(part)] if part in result.labels else part
    return named == part and part in result.annotation.names


def node_of(result: Result, part: str) -> Node:
    """The leaves of the whole tree that a label, a leaf's name, ``"split j"`` or ``"split j left"`` means."""
    tree = result.whole.tree
    nodes = tree.nodes_at(result.tree.n_leaves)
    if part not in result.titles and (number := part.removeprefix("region ")) in result.labels:
        return nodes[result.labels.index(number)]
    family = result.annotation.names.family(part) if is_name(result, part) else [part]
    titles = result.titles if is_name(result, part) or part not in result.labels else result.labels
    if found := [node for node, title in zip(nodes, titles, strict=True) if title in family]:
        return sum(found, ())
    if result.is_column:
        raise KeyError(f"There is no category {part!r}. Use one of {result.labels[:50]}.")
    if (match := re.fullmatch(r"split (\d+)(?: (left|right))?", part)) and 1 <= int(match[1]) < tree.n_leaves:
        split = tree.splits[int(match[1]) - 1]
        return split[_SIDES.index(match[2])] if match[2] else sum(split, ())
    names = f", the labels {list(result.annotation.names)}" if result.annotation.names else ""
    raise KeyError(
        f"There is no region {part!r}. Use one of the labels {result.labels}{names}, "
        f"or 'split 1' to 'split {tree.n_leaves - 1}' for a whole branch."
    )


def spots_of(result: Result, region: Any, *, leaves_first: bool = False) -> Array:
    """The mask of the spots of a region, or of several. A user's label comes before a leaf with that number."""
    found = np.zeros(len(result.leaves), bool)
    for part in parts_of(region):
        if is_name(result, part) or (part in result.annotation.names and not leaves_first):
            found |= result.annotation.called(part)
        else:
            found |= np.isin(result.whole.leaves, node_of(result, part))
    return found


def _is_whole(result: Result, name: str) -> bool:
    """Whether each name of a family that has spots is also that of some leaf, or lies in leaves of the family."""
    family = result.annotation.names.family(name)
    leaves = [leaf for leaf, title in enumerate(result.titles) if title in family]
    outside = result.annotation.used(result.annotation.shown[~np.isin(result.leaves, leaves)])
    return bool(leaves) and set(family) & set(outside) <= set(result.titles)


def leaves_of(result: Result, region: Any) -> list[int]:
    """The reported leaves that make up a region."""
    level = result.whole.tree.cut(result.tree.n_leaves).region
    found = []
    for part in parts_of(region):
        node = () if is_name(result, part) and not _is_whole(result, part) else node_of(result, part)
        if not node or np.isin(level, leaves := np.unique(level[list(node)])).sum() > len(node):
            raise ValueError(
                f"{part!r} is only a part of the regions {result.labels}. For a label, pass the column of labels as "
                "`key`. For a finer branch, make its level with `hkc.tl.cut`."
            )
        found += leaves.tolist()
    return found
