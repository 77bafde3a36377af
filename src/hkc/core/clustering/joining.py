"""The tree over the leaves, found by joining them from the finest level up."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core.space.graph import group_sums

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.contrast import Contrast
    from hkc.core.clustering.dendrogram import Node, Split
    from hkc.core.kernels.features import Features

#: Two regions that do not touch count as if they shared this much of their borders.
APART = 0.05


def joining_costs(sizes: Array, kernel: Array, products: Array, edges: Array) -> Array:
    """``size × distance × unlikeness / contact`` for each two regions.

    Size and distance are Ward's, in units of noise; they put the main divisions at the top. Unlikeness is 1 less
    the normalised ``K``, which joins the pieces of one region first. Contact is their share of each other's borders.
    `kernel` and `products` hold the inner products of the regions' sums of feature vectors and of attributes.
    """
    means = products / np.outer(sizes, sizes)
    distance = np.sqrt((np.diag(means)[:, None] + np.diag(means) - 2 * means).clip(0))
    unlikeness = (1 - kernel / np.sqrt(np.outer(np.diag(kernel), np.diag(kernel)))).clip(0)
    rims = edges.sum(axis=1) - np.diag(edges) + 1
    contact = edges / np.sqrt(np.outer(rims, rims)) + APART
    return np.outer(sizes, sizes) / np.add.outer(sizes, sizes) * distance * unlikeness / contact


def join_leaves(labels: Array, features: Features, contrast: Contrast) -> list[Split]:
    """The splits from the root down. A leaf counts by its sampled spots, so a rare structure is not swallowed."""
    k, sizes = labels.max() + 1, np.bincount(labels).astype(np.float64)
    maps, sums = features.sums(labels, k), group_sums(contrast.values, labels, k)
    tables = np.array([maps @ maps.T, sums @ sums.T, contrast.graph.edges_between(labels, k)])
    nodes: list[Node] = [(leaf,) for leaf in range(k)]
    splits = []
    while len(nodes) > 1:
        costs = joining_costs(sizes, *tables) + np.diag(np.full(len(nodes), np.inf))
        a, b = sorted(divmod(int(costs.argmin()), len(nodes)))
        splits.append((nodes[a], nodes[b]))
        nodes[a] += nodes.pop(b)
        sizes[a] += sizes[b]
        tables[:, a] += tables[:, b]
        tables[:, :, a] += tables[:, :, b]
        sizes, tables = np.delete(sizes, b), np.delete(np.delete(tables, b, axis=1), b, axis=2)
    return splits[::-1]
