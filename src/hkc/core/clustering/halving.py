"""Halve regions by what varies within each, which the whole section's kernel may not see."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc.core.compute.arrays import column_means
from hkc.core.compute.parallel import thread_map
from hkc.core.space.graph import group_sums, members
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.contrast import Contrast
    from hkc.core.clustering.dendrogram import Split

MIN_LEAF = 8
_STEPS = 4
_THREADED_SIZE = 400


class Halves(NamedTuple):
    """Two parts of a set of spots, the difference between their means, and their squared distance."""

    kept: Array
    parted: Array
    between: Array
    distance: float

    @property
    def gain(self) -> float:
        """The sum of squares that the split explains."""
        return max(self.distance, 1e-6) * len(self.kept) * len(self.parted) / (len(self.kept) + len(self.parted))


def halve(contrast: Contrast, rows: Array, n_hops: int, least: int = MIN_LEAF) -> Halves | None:
    """The better of two halvings on the region's own graph: along its main axis, or around its oddest spot."""
    if len(rows) < 2 * least:
        return None
    own, n = np.take(contrast.values, rows, axis=0), len(rows)
    if (own == own[0]).all():
        return None
    own -= column_means(own)
    pooled = smooth(own, contrast.graph.subgraph(rows), min(n_hops, 8) * (least > 1))
    pooled = pooled - column_means(pooled)
    norms = np.einsum("ij,ij->i", pooled, pooled)
    axis = odd = pooled[norms.argmax()]
    for _ in range(2 * _STEPS):
        axis = (pooled @ axis) @ pooled
        axis /= max((axis @ axis) ** 0.5, 1e-30)
    found = []
    for start in (pooled @ axis > 0, pooled @ odd > norms.max() / 2):
        side = _two_means(pooled, start)
        if least <= (m := int(np.count_nonzero(side))) <= n - least:
            between = np.where(side, np.float32(-1 / m), np.float32(1 / (n - m))) @ own
            found.append(Halves(rows[~side], rows[side], between, contrast.distance(between, n - m, m)))
    return max(found, key=lambda halves: halves.gain, default=None)


def _two_means(centred: Array, side: Array) -> Array:
    """Improve the mask `side` by a few of Lloyd's steps."""
    n, m = len(side), int(np.count_nonzero(side))
    for _ in range(_STEPS if 0 < m < n else 0):
        a = side.astype(np.float32) @ centred / m
        b = a * (m / (m - n))
        new = centred @ (a - b) > (a @ a - b @ b) / 2
        if not 0 < (m := int(np.count_nonzero(new))) < n or (new == side).all():
            break
        side = new
    return side


def split_distinct(contrast: Contrast, labels: Array, n_hops: int, least: float, most: int) -> Array:
    """Halve regions again and again, to at most `most`, while the halves are real and `least` apart."""

    def distinct(rows: Array) -> Halves | None:
        halves = halve(contrast, rows, n_hops)
        return halves if halves and halves.distance > least and contrast.is_real(rows, halves.between) else None

    labels, waiting = labels.copy(), members(labels)
    count = len(waiting)
    while waiting and count < most:
        batch, waiting = waiting[: most - count], waiting[most - count :]
        # Small sets are mostly Python's work, which threads only take turns at.
        large = sum(map(len, batch)) > _THREADED_SIZE * len(batch)
        for halves in filter(None, thread_map(distinct, batch) if large else map(distinct, batch)):
            labels[halves.parted], count = count, count + 1
            waiting += [halves.kept, halves.parted]
    return labels


def typical_distance(contrast: Contrast, labels: Array) -> float:
    """The median squared distance from a region to the nearest other."""
    sizes = np.bincount(labels)
    means = group_sums(contrast.values, labels, len(sizes)) / sizes[:, None]
    distances = ((means[:, None] - means) ** 2).sum(axis=2) + np.diag(np.full(len(sizes), np.inf))
    return float(np.median(distances.min(axis=1)))


class Deepened(NamedTuple):
    """The splits of a tree in their order, and each spot's leaf."""

    splits: list[Split]
    labels: Array


def deepen(contrast: Contrast, tree: Deepened, n_hops: int, *, wanted: int, needed: int) -> Deepened:
    """Halve the leaf that gains most until there are `wanted`. Only to reach `needed` may leaves get tiny."""
    splits, labels = list(tree.splits), tree.labels.copy()
    for least, goal in ((MIN_LEAF, wanted), (1, needed)):
        offers = [halve(contrast, rows, n_hops, least) for rows in members(labels)] if len(splits) + 1 < goal else []
        while len(splits) + 1 < goal and any(offers):
            _, leaf, halves = max((halves.gain, leaf, halves) for leaf, halves in enumerate(offers) if halves)
            labels[halves.parted] = new = len(offers)
            grown = [tuple((*side, new) if leaf in side else side for side in split) for split in splits]
            splits = [*((left, right) for left, right in grown), ((leaf,), (new,))]
            offers[leaf] = halve(contrast, halves.kept, n_hops, least)
            offers.append(halve(contrast, halves.parted, n_hops, least))
    if len(splits) + 1 < needed:
        raise ValueError(
            f"Cannot make {needed} clusters: only {len(splits) + 1} distinct point(s) in the data. Lower `n_clusters`."
        )
    return Deepened(splits, labels)
