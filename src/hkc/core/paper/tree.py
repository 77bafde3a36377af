"""Build the tree over the cores from their mean maps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from hkc.core.clustering.dendrogram import Renumbered, gain, linkage_splits, tsc, with_heights

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Split

_MAX_ANCHORS = 24


def by_largest_anchors(kernel: Array, sizes: Array) -> Array:
    """The paper's rule: each core joins that of the two largest with which its K is larger."""
    first, second = np.argsort(-sizes, kind="stable")[:2]
    right = kernel[second] > kernel[first]
    right[[first, second]] = False, True
    return right


def by_best_anchors(kernel: Array, sizes: Array) -> Array:
    """Try each pair of anchors, join by normalised K, and keep the split that raises TSC most."""
    norms = np.sqrt(np.maximum(np.diag(kernel), 1e-30))
    cosine = kernel / np.outer(norms, norms)
    anchors = np.argsort(-sizes, kind="stable")[:_MAX_ANCHORS]
    first, second = (anchors[i] for i in np.triu_indices(len(anchors), 1))
    right = cosine[second] > cosine[first]
    right[np.arange(len(right)), first], right[np.arange(len(right)), second] = False, True
    return right[np.argmax(tsc(kernel, right * sizes) + tsc(kernel, ~right * sizes))]


ANCHOR_RULES = {"largest": by_largest_anchors, "best": by_best_anchors}


def divisive(kernel: Array, sizes: Array, rule: Callable[[Array, Array], Array]) -> list[Split]:
    """Split from the top until each core stands alone."""
    splits, open_nodes = [], [np.arange(len(sizes))]
    while open_nodes:
        if len(node := open_nodes.pop()) > 1:
            right = rule(kernel[np.ix_(node, node)], sizes[node])
            splits.append((tuple(node[~right].tolist()), tuple(node[right].tolist())))
            open_nodes += [node[~right], node[right]]
    return splits


def agglomerative(kernel: Array) -> list[Split]:
    """Merge from the bottom by single linkage on K."""
    return linkage_splits(linkage(squareform(kernel.max() - kernel, checks=False), "single")) if len(kernel) > 1 else []


def order_splits(splits: list[Split], kernel: Array, sizes: Array) -> Renumbered:
    """Order the splits, the largest gain in TSC first among those whose parent is done."""

    pending = {frozenset(left + right): (gain((left, right), kernel, sizes), (left, right)) for left, right in splits}
    ready, ordered = [pending[frozenset(range(len(sizes)))]] if splits else [], []
    while ready:
        ordered.append(best := max(ready))
        ready.remove(best)
        ready += [pending[frozenset(side)] for side in best[1] if len(side) > 1]
    return with_heights([split for _, split in ordered], kernel, sizes)


TREE_METHODS: dict[str, Callable[[Array, Array, str], list[Split]]] = {
    "divisive": lambda kernel, sizes, anchors: divisive(kernel, sizes, ANCHOR_RULES[anchors]),
    "agglomerative": lambda kernel, sizes, anchors: agglomerative(kernel),
}
