"""Choose the number of regions.

The best level is the one whose regions agree most with the kernel's partitions, are most contiguous in the tissue, and
leave the least variance beyond what as many regions would explain by chance, for a price on their number.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core import constants
from hkc.core.space.graph import group_sums

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram
    from hkc.core.kernels.features import PartitionFeatures
    from hkc.core.space.graph import Graph
    from hkc.core.space.tiles import Subgraph


def weigh_levels(tree: Dendrogram, labels: Array, features: PartitionFeatures, sample: Subgraph) -> dict[str, Array]:
    """The evidence for each number of regions. The best score is 1. Whether there are any regions is tested apart."""
    k, n_hops = np.arange(1, tree.n_leaves + 1), max(sample.levels)
    agreement = _agreement(tree, features.counts(labels, len(k)))
    explained = _explained_variance(tree, labels, sample.levels[n_hops])
    # As in an adjusted R², each further region costs a degree of freedom. Smoothing leaves few independent spots.
    independent_spots = len(labels) / (constants.DEPENDENT_SPOTS * np.sqrt(max(n_hops, 1)))
    unexplained = (1 + constants.FLOOR - explained) * np.exp(np.minimum((k - 1) / independent_spots, 50))
    contiguity = _modularity(tree, labels, sample.graph).clip(1e-6)
    score = np.sqrt(agreement.clip(0) + constants.BASE_AGREEMENT) * contiguity / unexplained / k**constants.PRICE
    score[0] = 0 if len(k) > 1 else 1
    return {"n_clusters": k, "information": explained, "agreement": agreement, "score": score / score.max()}


def _modularity(tree: Dendrogram, labels: Array, graph: Graph) -> Array:
    """For each level, the share of the graph's edges that lie within its regions, less that expected by chance."""
    if not graph.has_edges:
        return np.ones(tree.n_leaves)
    shares = graph.edges_between(labels, tree.n_leaves) / len(graph.indices)
    excess = shares - np.outer(shares.sum(axis=1), shares.sum(axis=1))
    return np.cumsum([0, *(-2 * excess[np.ix_(left, right)].sum() for left, right in tree.splits)])


def _agreement(tree: Dendrogram, counts: Array) -> Array:
    """For each level, its mean adjusted Rand index with the partitions. `counts` is (leaf, partition, cell)."""
    counts = counts.astype(np.float64)
    sizes, whole = counts[:, 0].sum(axis=1), counts.sum(axis=0)
    theirs, n_pairs = (whole * (whole - 1)).sum(axis=1) / 2, sizes.sum() * (sizes.sum() - 1) / 2
    both, ours, found = theirs.copy(), n_pairs, [0.0]
    for left, right in tree.splits:
        both -= (counts[list(left)].sum(axis=0) * counts[list(right)].sum(axis=0)).sum(axis=1)
        ours -= sizes[list(left)].sum() * sizes[list(right)].sum()
        chance = ours * theirs / n_pairs
        found.append(np.mean((both - chance) / np.maximum((ours + theirs) / 2 - chance, 1e-9)))
    return np.array(found)


def _explained_variance(tree: Dendrogram, labels: Array, smoothed: Array) -> Array:
    """For each level, the share of the smoothed embedding's variance that it explains."""
    centred = smoothed - smoothed.mean(axis=0)
    sizes, sums = np.bincount(labels), group_sums(centred, labels, tree.n_leaves)
    gains = [0.0]
    for left, right in tree.splits:
        a, b = sizes[list(left)].sum(), sizes[list(right)].sum()
        between = sums[list(left)].sum(axis=0) / a - sums[list(right)].sum(axis=0) / b
        gains.append(between @ between * a * b / (a + b))
    return (np.cumsum(gains) / max((centred**2).sum(dtype=np.float64), 1e-30)).clip(max=1)
