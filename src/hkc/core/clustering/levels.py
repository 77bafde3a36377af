"""Weigh the levels of the tree."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core.compute.arrays import scatter
from hkc.core.compute.parallel import thread_map
from hkc.core.space.autocorrelation import MIN_HOPS, chance_moran, lagged_covariance, whitener
from hkc.core.space.graph import group_sums

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram
    from hkc.core.clustering.patches import Patches
    from hkc.core.kernels.features import PartitionFeatures

#: Finer partitions cut up regions in ways that no two of them share.
MAX_CELLS = 9
#: A level with many more regions than the partitions have cells cannot agree with them, however right it is.
#: So less agreement than this counts as this much.
LEAST_AGREEMENT = 0.16
#: The weights of what a level leaves unexplained, of the drop in gain after it, and of its number of regions.
RESIDUAL_WEIGHT, DROP_WEIGHT, COUNT_WEIGHT = 0.13, 0.07, 0.08


def weigh_levels(
    tree: Dendrogram, labels: Array, patches: Patches, features: PartitionFeatures, cells: Array, views: list[slice]
) -> dict[str, Array]:
    """The evidence for each number of regions; the highest ``score`` wins.

    Agreement with the partitions picks a level where regions grade into each other. Where they
    are distinct, the information rises steeply to their number and then stops, which outweighs it.
    """
    agreement = _agreement(tree, features.counts(labels, tree.n_leaves)[:, cells <= max(MAX_CELLS, cells.min())])
    information = np.mean(thread_map(lambda view: _information(tree, labels, patches, view), views), axis=0)
    gains = np.diff(information) + 0.005
    later = np.maximum.accumulate(gains[::-1])[::-1]
    drop = np.zeros(tree.n_leaves)
    drop[1:-1] = np.log(gains[:-1] / later[1:]).clip(0)
    score = np.r_[0, agreement[1:].clip(LEAST_AGREEMENT)]
    score += DROP_WEIGHT * drop - RESIDUAL_WEIGHT * np.log(1 - information / 1.03)
    score -= COUNT_WEIGHT * np.log(np.arange(1, tree.n_leaves + 1))
    return {
        "n_clusters": np.arange(1, tree.n_leaves + 1),
        "information": information,
        "agreement": agreement,
        "score": score,
    }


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


def _information(tree: Dendrogram, labels: Array, patches: Patches, view: slice) -> Array:
    """For each level, the share of a view's spatial variance that it explains.

    Smooth directions count more, and none can give more than its Moran's I. So noise that the
    finest levels fit earns nothing. Without a graph, all variance counts.
    """
    shares = patches.weights / patches.weights.sum()
    centred = patches.levels[0][:, view] - (shares @ patches.levels[0][:, view]).astype(np.float32)
    basis = whitener(scatter(centred) / len(centred))
    signal = clarity = np.ones(basis.shape[1])
    if patches.graph.has_edges and basis.size:
        moran, axes = np.linalg.eigh(basis.T @ lagged_covariance(centred, patches.graph) @ basis)
        # Components that were chosen for their smoothness have some even if they are noise.
        bias = 1.1 * max(moran[0], 0) * patches.tuned
        basis, signal = basis @ axes, ((moran - bias) / (1 - bias) if bias < 0.9 * moran[-1] else moran).clip(0)
        clarity = _after_pooling(signal, max(patches.levels), chance_moran(len(signal), len(patches.graph.indices)))
    sizes, sums = np.bincount(labels, shares), group_sums(centred * shares[:, None], labels, tree.n_leaves) @ basis
    gains = [0 * signal]
    for left, right in tree.splits:
        a, b = sizes[list(left)].sum(), sizes[list(right)].sum()
        gains.append((sums[list(left)].sum(axis=0) / a - sums[list(right)].sum(axis=0) / b) ** 2 * a * b / (a + b))
    explained, weights = np.minimum(np.cumsum(gains, axis=0) / np.maximum(signal, 1e-9), 1), clarity**1.5
    return explained @ weights / max(float(weights.sum()), 1e-30)


def _after_pooling(signal: Array, n_hops: int, chance: float) -> Array:
    """The share of each direction that is signal, once the hops beyond the usual have averaged its noise.

    With few counts a spot, the first split would otherwise dwarf all others. What `chance` gives does not grow.
    """
    gain = max(n_hops / MIN_HOPS, 1)
    signal = (signal - chance * (1 - 1 / gain)).clip(0)
    return signal * gain / (1 + signal * (gain - 1))
