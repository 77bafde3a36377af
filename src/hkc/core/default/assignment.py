"""Send any spot down the tree, by linear discriminants on its WL embedding."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc.core import constants
from hkc.core.clustering.model import Labelled, restore_empty
from hkc.core.kernels.features import set_sizes
from hkc.core.kernels.fitted import fitted_levels, reach
from hkc.core.kernels.lda import WLClassifier, one_hot
from hkc.core.space.tiling import label_spots, make_tiling
from hkc.core.space.wl import smooth, wl_levels

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram
    from hkc.core.kernels.scaling import Scaler
    from hkc.core.space.graph import Graph, Points
    from hkc.core.space.tiles import Tile
    from hkc.core.space.tiling import Tiling


@dataclass(frozen=True)
class Classifier:
    """A spot's probability of a core is what its neighbourhood says, sharpened by what it says itself.

    Smoothed, the spots along a border look like a tissue of their own. Unsmoothed, each is of one side.
    """

    smoothed: WLClassifier
    own: WLClassifier | None

    @classmethod
    def fit(cls, levels: dict[int, Array], views: list[slice], cores: Array, priors: Array | None = None) -> Classifier:
        """The one-hop regime needs no sharpening."""
        shares = one_hot(cores, cores.max() + 1)
        own = WLClassifier.fit({0: levels[0]}, views, shares) if max(levels) > 1 else None
        return cls(WLClassifier.fit(levels, views, shares, priors), own)

    def __call__(self, levels: dict[int, Array], graph: Graph) -> Array:
        """One row for each node of `graph`, and one column a core."""
        levels, (before, after) = {h: level[: len(graph)] for h, level in levels.items()}, constants.SHARPENING
        if self.own is None:
            return self.smoothed(levels)
        after = min(after, (max(levels) + 2) // 4)  # more would dissolve the thin layers of little-smoothed spots
        probabilities = smooth(self.smoothed(levels), graph, before, overwrite=True) + np.float32(constants.FLOOR)
        probabilities *= self.own({0: levels[0]}) + np.float32(constants.FLOOR)
        probabilities /= (probabilities @ np.ones(probabilities.shape[1], np.float32))[:, None]
        return smooth(probabilities, graph, after, overwrite=True)


@dataclass(frozen=True)
class Descent:
    """At each split, a spot goes to the side that is likelier in sum."""

    scaler: Scaler
    tree: Dendrogram
    #: For the cores, which are the regions of one level of the tree.
    cores: Classifier
    #: For the two sides of each later split. So no level depends on how deep the tree goes.
    further: list[WLClassifier]
    #: The confidence is the least lead on the way to this level.
    n_reported: int

    def label_levels(self, levels: dict[int, Array], probabilities: Array) -> Labelled:
        """The leaves of the spots that have these WL levels, and these probabilities of the cores."""
        n, k = probabilities.shape
        members, confidence = {self.tree.nodes[0]: np.arange(n)}, np.ones(n, np.float32)
        core = self.tree.cut(k).region
        for number, (left, right) in enumerate(self.tree.splits, 1):
            rows = members.pop(left + right)
            if number < k:
                first, middle, end = core[left[0]], core[right[0]], core[right[-1]] + 1
                a, b = (
                    probabilities[rows, first:end] @ np.repeat(np.eye(2, dtype="f4"), [middle - first, end - middle], 0)
                ).T
            else:
                a, b = self.further[number - k]({h: level[rows] for h, level in levels.items()}).T
            members[left], members[right] = rows[~(a < b)], rows[a < b]  # so that no value leaves a spot out
            if number < self.n_reported:
                # Smoothed spots are not independent. Without the root, most leads would round to 1.
                odds = np.minimum(a, b) / np.maximum(np.maximum(a, b), 1e-37)
                confidence[rows] = np.minimum(confidence[rows], 1 - odds**0.25)
        labels = np.empty(n, np.int32)
        for (leaf,), rows in members.items():
            labels[rows] = leaf
        return Labelled(labels, confidence)

    def label(self, tiling: Tiling) -> Labelled:
        """The leaves of all nodes."""
        return Labelled(*label_spots(tiling, partial(_label_tile, descent=self), label="assigning"))

    def __call__(self, points: Points) -> Labelled:
        """The leaves of other points."""
        return self.label(make_tiling(points.values, points.graph, reach(self.scaler.n_hops)))


def _label_tile(tile: Tile, values: Any, descent: Descent) -> Labelled:
    levels = wl_levels(descent.scaler(values), tile.graph, fitted_levels(descent.scaler.n_hops))
    return descent.label_levels(levels, descent.cores(levels, tile.within(sum(constants.SHARPENING)))[: len(tile.own)])


def refill(found: Labelled, tree: Dendrogram, nodes: Array, leaves: Array) -> Labelled:
    """Give a leaf that won no spot some of its sampled `nodes` back, from as near in the tree as can be."""
    labels, confidence = found.labels.copy(), found.confidence.copy()
    for leaf in np.flatnonzero(set_sizes(labels, tree.n_leaves) == 0):
        own = nodes[leaves == leaf]
        for branch in (node for node in tree.nodes[::-1] if leaf in node):
            if len(back := own[np.isin(labels[own], branch)]):
                labels[back], confidence[back] = leaf, 0
                break
    return restore_empty(Labelled(labels, confidence), nodes, leaves)
