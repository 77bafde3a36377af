"""Weigh the levels of the tree."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core import constants
from hkc.core.space.graph import group_sums

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram
    from hkc.core.kernels.features import PartitionFeatures


def weigh_levels(tree: Dendrogram, labels: Array, features: PartitionFeatures, smoothed: Array) -> dict[str, Array]:
    """The evidence for each number of regions.

    Agreement with the partitions picks a level where regions grade into each other. Where they are distinct,
    little variance is left once each has its own, which outweighs it. Whether there are any is tested apart.
    """
    k = np.arange(1, tree.n_leaves + 1)
    agreement, information = _agreement(tree, features.counts(labels, len(k))), _information(tree, labels, smoothed)
    score = agreement.clip(constants.LEAST_AGREEMENT) - constants.INFORMATION * np.log(1.001 - information)
    score -= constants.PRICE * np.sqrt(k)
    score[0] = min(score[0], score[1:].max(initial=np.inf) - constants.PRICE)
    # The very best differs from seed to seed, so levels that tie are ranked from their middle.
    tied = np.flatnonzero(score >= score.max() - constants.TIE)
    score[tied] = score.max() - constants.TIE * np.abs(np.arange(len(tied)) - (len(tied) - 1) // 2) / len(tied)
    return {"n_clusters": k, "information": information, "agreement": agreement, "score": score}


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


def _information(tree: Dendrogram, labels: Array, smoothed: Array) -> Array:
    """For each level, the share of the smoothed attributes' variance that it explains."""
    centred = smoothed - smoothed.mean(axis=0)
    sizes, sums = np.bincount(labels), group_sums(centred, labels, tree.n_leaves)
    gains = [0.0]
    for left, right in tree.splits:
        a, b = sizes[list(left)].sum(), sizes[list(right)].sum()
        between = sums[list(left)].sum(axis=0) / a - sums[list(right)].sum(axis=0) / b
        gains.append(between @ between * a * b / (a + b))
    return (np.cumsum(gains) / max((centred**2).sum(dtype=np.float64), 1e-30)).clip(max=1)
