"""The tree over the leaves, found by joining them from the finest level up."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core.kernels.scaling import TAMING
from hkc.core.space.graph import group_sums

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.contrast import Contrast
    from hkc.core.clustering.dendrogram import Node, Split

#: Two regions that have this share of their edges in common cost half as much to join.
ENTWINED = 0.2
#: Below Ward's power of 1, so that a small, distinct region is not swallowed before a large one is whole.
SIZE_POWER = 0.75


def joining_costs(sizes: Array, kernel: Array, products: Array, edges: Array) -> Array:
    """``Ward's cost × kernel distance / contact`` for each two regions.

    Ward's cost, in units of noise, puts the main divisions at the top. The distance between normalised mean maps
    and the contact both join the pieces of one region first, whatever their size.
    `kernel` and `products` hold the inner products of the regions' sums of feature vectors and of attributes.
    """
    means, degrees = products / np.outer(sizes, sizes), edges.sum(axis=1) + 1
    size = (np.outer(sizes, sizes) / np.add.outer(sizes, sizes)) ** SIZE_POWER
    ward = size * (np.diag(means)[:, None] + np.diag(means) - 2 * means)
    # Never 0, so that Ward's cost still orders the leaves that no partition parts.
    distance = np.sqrt(1.05 - kernel / np.sqrt(np.outer(np.diag(kernel), np.diag(kernel))))
    return ward * distance / (1 + edges**2 / np.outer(degrees, degrees) / ENTWINED**2)


def join_leaves(labels: Array, counts: Array, contrast: Contrast) -> list[Split]:
    """The splits from the root down. `counts` are the leaves' spots in the partitions' cells.

    A leaf counts by its sampled spots, so a rare structure is not swallowed.
    """
    k, sizes = labels.max() + 1, np.bincount(labels).astype(np.float64)
    maps, sums = counts.reshape(k, -1).astype(np.float64), group_sums(contrast.values, labels, k)
    sums -= np.outer(sizes, sums.sum(axis=0) / len(labels))
    # Extreme leaves are tamed as extreme spots are. Else the root sheds one small nucleus after another.
    radii = (sums**2).sum(axis=1) / sizes**2 + 1e-30
    sums *= np.maximum(radii / np.average(radii, weights=sizes), 1)[:, None] ** (-TAMING / 2)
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
