"""The tree over the leaves, found by joining them from the finest level up."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.clustering.contrast import FAR
from hkc.core.space.graph import group_sums, members

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.contrast import Contrast
    from hkc.core.clustering.dendrogram import Node, Split
    from hkc.core.clustering.patches import Patches
    from hkc.core.kernels.features import PartitionFeatures
    from hkc.core.kernels.scaling import Scaler

#: Partitions with up to this many cells are the coarse ones.
COARSE = 5
#: Exponents in the cost of joining two regions: of their distances under the coarse partitions, under
#: the others, in the components and in units of noise, of their size, and of their shared border.
POWERS = np.array([0.6, 0.5, 0.1, 0.5, 0.4, -0.2])
#: Fitted cells part all main regions about equally, so near the root the components weigh more.
ROOT_POWERS = np.array([0, 0, 3, -0.5, 5, 0])
#: Beyond this share of the spots, a region's size hardly makes it more worth keeping apart.
LARGE = 0.12
#: Beyond this many times `FAR`, distance adds no more, or the root would shed small nuclei one by one.
MOST_FAR = 4


@dataclass(frozen=True)
class Leaves:
    """What is known of each leaf, and adds up when two are joined."""

    #: The share of the whole section that each stands for.
    sizes: Array
    #: Products of the leaves' sums of feature vectors, one matrix for each measure.
    grams: Array
    #: The edges between each two.
    borders: Array

    @classmethod
    def of(
        cls,
        patches: Patches,
        labels: Array,
        features: PartitionFeatures,
        cells: Array,
        scaler: Scaler,
        contrast: Contrast,
    ) -> Leaves:
        """Sum up the sample. `cells` is the number of cells of each partition."""
        k, graph = labels.max() + 1, patches.graph
        sizes = np.bincount(labels, patches.weights) / patches.weights.sum()
        maps = features.sums(labels, k).reshape(k, len(cells), -1)
        coarse = cells <= max(COARSE, cells.min())
        sums = [maps[:, coarse].reshape(k, -1), maps[:, ~coarse | coarse.all()].reshape(k, -1)]
        sums += [(group_sums(patches.levels[0], labels, k) * scaler.proportions)[:, scaler.views[0]]]
        sums += [group_sums(contrast.values, labels, k)]
        scaled = [part * (sizes / np.bincount(labels))[:, None] for part in sums]
        pairs = np.repeat(labels, graph.degrees) * k + labels[graph.indices]
        borders = np.bincount(pairs, minlength=k * k).reshape(k, k)
        return cls(sizes, np.array([part @ part.T for part in scaled]), (borders + borders.T) / 2)

    def joined(self, a: int, b: int) -> Leaves:
        """Add `b` to `a`, and remove it."""

        def fold(array: Array, axis: int) -> Array:
            array = array.swapaxes(0, axis).copy()
            array[a] += array[b]
            return np.delete(array, b, axis=0).swapaxes(0, axis)

        return Leaves(fold(self.sizes, 0), fold(fold(self.grams, 1), 2), fold(fold(self.borders, 0), 1))

    def distances(self) -> Array:
        """The squared distance between the means of each two, in the components and in units of noise."""
        products = self.grams[2:] / np.outer(self.sizes, self.sizes)
        own = np.einsum("mii->mi", products)
        return own[:, :, None] + own[:, None] - 2 * products

    def costs(self, distances: Array) -> Array:
        """The logarithm of the cost of joining each two, given their `distances`."""
        norms = np.sqrt(np.einsum("mii->mi", self.grams[:2]))
        cosines = self.grams[:2] / np.maximum(norms[:, :, None] * norms[:, None], 1e-300)
        rim = self.borders.sum(axis=1) - np.diag(self.borders) + 1
        size = np.outer(self.sizes, self.sizes) / np.add.outer(self.sizes, self.sizes)
        terms = (
            *(1.025 - cosines),
            distances[0],
            1 + np.minimum(distances[1] / FAR, MOST_FAR) ** 2,
            size / (size + LARGE),
            self.borders / np.sqrt(np.outer(rim, rim)) + 0.1,
        )
        costs = np.tensordot(POWERS + ROOT_POWERS * (3 / len(rim)) ** 4, np.log(np.maximum(terms, 1e-30)), 1)
        return costs + np.diag(np.full(len(rim), np.inf))


def join_leaves(leaves: Leaves, labels: Array, contrast: Contrast) -> list[Split]:
    """The splits from the root down. Pairs that only chance parts are joined first, then the cheapest."""
    rows, splits = members(labels), []
    nodes: list[Node] = [(leaf,) for leaf in range(len(rows))]
    sums = group_sums(contrast.values, labels, len(rows)).astype(np.float32)

    @cache
    def is_real(first: Node, second: Node) -> bool:
        a, b = (np.concatenate([rows[leaf] for leaf in node]) for node in (first, second))
        return contrast.is_real(a, b, sums[list(first)].sum(axis=0) / len(a) - sums[list(second)].sum(axis=0) / len(b))

    while len(nodes) > 1:
        costs = leaves.costs(distances := leaves.distances())
        order, apart = np.argsort(costs.min(axis=1), kind="stable"), distances[1] + np.diag(np.full(len(nodes), np.inf))
        cheapest, nearest = [order, costs.argmin(axis=1)[order]], [np.arange(len(nodes)), apart.argmin(axis=1)]
        pairs = np.sort(np.hstack([cheapest, nearest]), axis=0).T.tolist()
        a, b = next(((a, b) for a, b in pairs if not is_real(nodes[a], nodes[b])), pairs[0])
        splits.append((nodes[a], nodes[b]))
        nodes[a] += nodes.pop(b)
        leaves = leaves.joined(a, b)
    return splits[::-1]
