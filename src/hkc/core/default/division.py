"""Build the tree: divide the cores from the top, and then bisect them for finer levels."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hkc.core import constants
from hkc.core.clustering.dendrogram import Dendrogram
from hkc.core.compute.parallel import thread_map
from hkc.core.default.cores import best_bisection
from hkc.core.kernels.lda import WLClassifier, one_hot
from hkc.core.space.graph import members

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Node, Split
    from hkc.core.default.assignment import Descent
    from hkc.core.default.cores import Contrast


def kinship(means: Array, sizes: Array) -> Array:
    """For each two cores, the probability that random planes through the centre all keep their means together.

    It is an Isolation Kernel with very few cells, in the limit of many partitions.
    """
    means = means - sizes @ means / sizes.sum()
    squares = (means**2).sum(axis=1)
    lengths = np.sqrt(squares + constants.CENTRE * np.average(squares, weights=sizes) + 1e-30)
    angles = np.arccos((means @ means.T / np.outer(lengths, lengths)).clip(-1, 1))
    return (1 - angles / np.pi) ** constants.N_PLANES


def anchored_sides(kernel: Array) -> Array:
    """For pairs of cores as anchors, the mask of the cores that resemble the second more, by normalised K."""
    cosine = kernel / np.sqrt(np.outer(np.diag(kernel), np.diag(kernel)))
    first, second = np.triu_indices(len(kernel), 1)
    tried = np.argsort(cosine[first, second], kind="stable")[:: -(-len(first) // constants.MAX_PAIRS)]
    first, second = first[tried], second[tried]
    right = cosine[second] > cosine[first]
    right[np.arange(len(right)), first], right[np.arange(len(right)), second] = False, True
    return right


def merits(right: Array, kernel: Array, means: Array, sizes: Array) -> Array:
    """For each row of masks, a root of Ward's gain over the K between the two sides."""
    n_left, n_right = ~right @ sizes, right @ sizes
    a, b = ~right * sizes / n_left[:, None], right * sizes / n_right[:, None]
    ward = n_left * n_right / sizes.sum() * (((a - b) @ means) ** 2).sum(axis=1)
    # Sides that no partition joins are still put in order by the gain.
    return ward**constants.WARD_POWER / (((a @ kernel) * b).sum(axis=1) + 1e-4)


def divide(kernel: Array, means: Array, sizes: Array) -> list[Split]:
    """The splits from the root down, the best first. `means` are the cores', in units of noise."""

    def best(node: Node) -> tuple[float, Split]:
        cores, own = np.array(node), kernel[np.ix_(node, node)]
        found = merits(options := anchored_sides(own), own, means[cores], sizes[cores])
        # Several pairs give the same two sides, either way round. Rounding must not choose among them.
        right = options[np.argmax(found >= found.max() * (1 - 1e-6))]
        return found.max(), (tuple(cores[~right].tolist()), tuple(cores[right].tolist()))

    ready, splits = [best(tuple(range(len(sizes))))] if len(sizes) > 1 else [], []
    while ready:
        ready.remove(first := max(ready))
        splits.append(first[1])
        ready += [best(side) for side in first[1] if len(side) > 1]
    return splits


def deepened(descent: Descent, levels: dict[int, Array], leaves: Array, contrast: Contrast) -> tuple[Descent, Array]:
    """With twice the reported number of leaves, and the sample's `leaves` among them.

    The bisection that explains most comes first. Only to reach the reported number itself may leaves get tiny.
    """
    splits, heights, leaves, further = list(descent.tree.splits), list(descent.tree.heights), leaves.copy(), []
    k, scaler = descent.n_reported, descent.scaler
    for least, goal in ((constants.MIN_LEAF, max(constants.MIN_LEAVES, 2 * k)), (1, k)):
        bisect = partial(best_bisection, contrast, n_hops=scaler.n_hops, least=least)
        offers = thread_map(bisect, members(leaves) if len(splits) + 1 < goal else [])
        while (new := len(splits) + 1) < goal and any(offers):
            _, leaf, halves = max((halves.gain, leaf, halves) for leaf, halves in enumerate(offers) if halves)
            rows = np.r_[halves.kept, halves.parted]
            own, parted = {h: level[rows] for h, level in levels.items()}, np.arange(len(rows)) >= len(halves.kept)
            further.append(rule := WLClassifier.fit(own, scaler.views, one_hot(parted, 2)))
            # The halves are what the rule makes of them, so that each later leaf is sure to win its spots.
            parted = ruled if 0 < (ruled := np.less(*rule(own).T)).sum() < len(rows) else parted
            leaves[rows[parted]] = new
            splits = [(a + (new,) * (leaf in a), b + (new,) * (leaf in b)) for a, b in splits] + [((leaf,), (new,))]
            heights.append(heights[-1] * (new - 1) / new if heights else 1.0)
            offers[leaf], other = thread_map(bisect, [rows[~parted], rows[parted]])
            offers.append(other)
    if len(splits) + 1 < k:
        raise ValueError(
            f"Cannot make {k} clusters: only {len(splits) + 1} distinct point(s) in the data. Lower `n_clusters`."
        )
    tree, order = Dendrogram.from_splits(splits, heights)
    return replace(descent, tree=tree, further=further), np.argsort(order).astype(np.int32)[leaves]
