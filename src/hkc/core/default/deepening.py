"""Grow the tree below its cores, one halving at a time, so that no level depends on how deep it goes."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hkc.core import constants
from hkc.core.clustering.dendrogram import Dendrogram
from hkc.core.compute.parallel import thread_map
from hkc.core.default.halving import best_halves
from hkc.core.kernels.discriminants import Discriminants, one_hot
from hkc.core.space.graph import members

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.default.assignment import Descent
    from hkc.core.default.contrast import Contrast


def deepened(descent: Descent, levels: dict[int, Array], leaves: Array, contrast: Contrast) -> tuple[Descent, Array]:
    """With twice the reported number of leaves, and the sample's `leaves` among them.

    The halving that explains most comes first. Only to reach the reported number itself may leaves get tiny.
    """
    splits, heights, leaves, further = list(descent.tree.splits), list(descent.tree.heights), leaves.copy(), []
    k, scaler = descent.n_reported, descent.scaler
    for least, goal in ((constants.MIN_LEAF, max(constants.MIN_LEAVES, 2 * k)), (1, k)):
        halve = partial(best_halves, contrast, n_hops=scaler.n_hops, least=least)
        offers = thread_map(halve, members(leaves) if len(splits) + 1 < goal else [])
        while (new := len(splits) + 1) < goal and any(offers):
            _, leaf, halves = max((halves.gain, leaf, halves) for leaf, halves in enumerate(offers) if halves)
            rows = np.r_[halves.kept, halves.parted]
            own, parted = {h: level[rows] for h, level in levels.items()}, np.arange(len(rows)) >= len(halves.kept)
            further.append(rule := Discriminants.fit(own, scaler.views, one_hot(parted, 2)))
            # The halves are what the rule makes of them, so that each later leaf is sure to win its spots.
            parted = ruled if 0 < (ruled := np.less(*rule(own).T)).sum() < len(rows) else parted
            leaves[rows[parted]] = new
            splits = [(a + (new,) * (leaf in a), b + (new,) * (leaf in b)) for a, b in splits] + [((leaf,), (new,))]
            heights.append(heights[-1] * (new - 1) / new if heights else 1.0)
            offers[leaf], other = thread_map(halve, [rows[~parted], rows[parted]])
            offers.append(other)
    if len(splits) + 1 < k:
        raise ValueError(
            f"Cannot make {k} clusters: only {len(splits) + 1} distinct point(s) in the data. Lower `n_clusters`."
        )
    tree, order = Dendrogram.from_splits(splits, heights)
    return replace(descent, tree=tree, further=further), np.argsort(order).astype(np.int32)[leaves]
