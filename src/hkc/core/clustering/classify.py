"""Give any spot to a leaf, by partitions whose cells are the leaves."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from hkc.core.clustering.assign import Labelled, collect, restore_empty
from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.kernels.features import set_sizes
from hkc.core.kernels.fitted import fitted_levels
from hkc.core.kernels.mixture import SHRINKAGE
from hkc.core.kernels.scores import probabilities
from hkc.core.space.graph import Graph
from hkc.core.space.wl import smooth, wl_levels

if TYPE_CHECKING:
    from collections.abc import Sequence

    from hkc._types import Array, Matrix
    from hkc.core.clustering.dendrogram import Dendrogram
    from hkc.core.clustering.patches import Patches
    from hkc.core.kernels.scaling import Scaler
    from hkc.core.space.tiles import Tile
    from hkc.core.space.tiling import Tiling

#: WL steps on the scores, before and after a spot's own attributes have their say.
BEFORE, AFTER = 3, 2
#: Keeps a leaf that the neighbourhood rules out within reach of very strong evidence.
FLOOR = 1e-3
#: Keeps a cell of an odd type in the leaf of its neighbourhood.
OWN_FLOOR = 0.003
_ROWS_PER_BLOCK = 1000


def _smoothing(n_hops: int) -> int:
    return min(n_hops, BEFORE) + AFTER * (n_hops > 1)


@dataclass(frozen=True)
class _Discriminant:
    level: int
    view: slice
    weights: Array
    bias: Array


@dataclass(frozen=True)
class Discriminants:
    """Soft partitions whose cells are regions: linear discriminants, one set for each view and WL level."""

    rules: list[_Discriminant]

    @classmethod
    def fit(
        cls,
        levels: dict[int, Array],
        shares: Matrix,
        scaler: Scaler,
        seen: Sequence[int] | None = None,
        *,
        even: bool = False,
    ) -> Discriminants:
        """`shares` has one row a spot and one column a region.

        The regions have one covariance, and are as likely as they are large unless `even`.
        """
        sizes = np.asarray(shares.sum(axis=0), np.float64).ravel()
        priors = np.where(sizes > 1e-3, 0 if even else np.log(np.maximum(sizes, 1e-3)), -1e30)

        def discriminant(seen: tuple[int, slice]) -> _Discriminant:
            points = np.ascontiguousarray(levels[seen[0]][:, seen[1]])
            means = (shares.T @ points) / np.maximum(sizes, 1e-3)[:, None]
            scatter = (points.T @ points).astype(np.float64) / len(points)
            within = scatter - (means.T * sizes) @ means / len(points)
            ridge = (SHRINKAGE * max(np.trace(within), 0) + 1e-5 * np.trace(scatter)) / len(within) + 1e-30
            weights = np.linalg.solve(within + ridge * np.eye(len(within)), means.T)
            bias = priors - 0.5 * (weights * means.T).sum(axis=0)
            return _Discriminant(*seen, weights.astype(np.float32), bias.astype(np.float32))

        return cls(thread_map(discriminant, list(product(seen or fitted_levels(scaler.n_hops), scaler.views))))

    def __call__(self, levels: dict[int, Array], n: int) -> Array:
        """The mean probability of each region, for the first `n` spots."""
        out = np.empty((n, len(self.rules[0].bias)), np.float32)

        def vote(rows: slice) -> None:
            # As (region, spot): spots take the place of partitions, so that they fill the vectors.
            votes = np.zeros(out[rows].T.shape, np.float32)
            for rule in self.rules:
                products = rule.weights.T @ levels[rule.level][rows, rule.view].T
                votes += probabilities(products[None], rule.bias[:, None])[0]
            out[rows] = votes.T / len(self.rules)

        thread_map(vote, blocks(n, _ROWS_PER_BLOCK))
        return out


@dataclass(frozen=True)
class Classifier:
    """A spot's score for a leaf is what its neighbourhood says, sharpened by what it says itself."""

    pooled: Discriminants
    own: Discriminants | None
    n_hops: int

    @classmethod
    def fit(
        cls, patches: Patches, labels: Array, scaler: Scaler, k: int | None = None, *, sharp: bool = True
    ) -> Classifier:
        """Learn `k` labels. Those that are fitted again must not be `sharp`, or they drift to cell types."""
        n = len(labels)
        shares = sparse.csr_matrix((np.ones(n, np.float32), labels, np.arange(n + 1)), (n, k or labels.max() + 1))
        own = Discriminants.fit(patches.levels, shares, scaler, seen=[0]) if sharp and scaler.n_hops > 1 else None
        return cls(Discriminants.fit(patches.levels, shares, scaler), own, scaler.n_hops)

    def scores(self, levels: dict[int, Array], graph: Graph) -> Array:
        """One row for each node of `graph`, and one column a leaf."""
        belief = smooth(self.pooled(levels, len(graph)), graph, min(self.n_hops, BEFORE), overwrite=True)
        if self.own is None:
            return belief
        belief = (belief + np.float32(FLOOR)) ** 2 * (self.own(levels, len(graph)) + np.float32(OWN_FLOOR))
        belief /= (belief @ np.ones(belief.shape[1], np.float32))[:, None]
        return smooth(belief, graph, AFTER, overwrite=True)


@dataclass(frozen=True)
class Descent:
    """Sends each spot down a tree, at each split to the side whose leaves score more in sum."""

    scaler: Scaler
    tree: Dendrogram
    #: Each decides the splits that lead on to the level with as many regions as it has labels.
    classifiers: list[Classifier]
    #: The confidence is the least lead on the way to this level.
    n_reported: int

    @staticmethod
    def reach(n_hops: int) -> int:
        """The number of hops within which nodes can change a node's label."""
        return max(fitted_levels(n_hops)) + _smoothing(n_hops)

    def label_tile(self, tile: Tile, attributes: Any) -> Labelled:
        """The leaves of a tile's own nodes."""
        n, n_hops = len(tile.own), self.scaler.n_hops
        levels = wl_levels(self.scaler(attributes), tile.graph, (0, *fitted_levels(n_hops)))
        graph, done = tile.within(_smoothing(n_hops)), 0
        members, confidence = {self.tree.nodes[0]: np.arange(n)}, np.ones(n, np.float32)
        for classifier in self.classifiers:
            scores = classifier.scores(levels, graph)[:n]
            region = self.tree.cut(scores.shape[1]).region
            for number, (left, right) in enumerate(self.tree.splits[done : scores.shape[1] - 1], done + 1):
                rows, first, middle, end = (
                    members.pop(left + right),
                    region[left[0]],
                    region[right[0]],
                    region[right[-1]] + 1,
                )
                sides = np.eye(2, dtype=np.float32)[(np.arange(first, end) >= middle).astype(int)]
                a, b = (scores[rows, first:end] @ sides).T
                members[left], members[right] = rows[a >= b], rows[a < b]
                # The scores multiply several probabilities. Without the root, most leads would round to 1.
                if number < self.n_reported:
                    confidence[rows] = np.minimum(
                        confidence[rows], 1 - (np.minimum(a, b) / np.maximum(np.maximum(a, b), 1e-37)) ** 0.25
                    )
            done = scores.shape[1] - 1
        labels = np.empty(n, np.int32)
        for (leaf,), rows in members.items():
            labels[rows] = leaf
        return Labelled(labels, confidence)

    def label(self, tiling: Tiling) -> Labelled:
        """The leaves of all nodes."""
        return collect(tiling, tiling.fetch(_label_tile, [tiling.attributes], self, label="assigning"))


def _label_tile(tile: Tile, attributes: Any, descent: Descent) -> Labelled:
    return descent.label_tile(tile, attributes)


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
