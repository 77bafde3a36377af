"""Name every spot from the marks, which stand as H-KC's core clusters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import softmax

from hkc.core.clustering.labels import Labelled, collect
from hkc.core.constants import SAMPLE_SIZE
from hkc.core.kernels.discriminants import Discriminants
from hkc.core.kernels.fitted import fitted_levels
from hkc.core.kernels.scaling import Scaler
from hkc.core.learning.anchors import Anchors
from hkc.core.learning.belief import Regression
from hkc.core.space.tiling import make_tiling
from hkc.core.space.wl import smooth, wl_levels

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.graph import Graph, Points
    from hkc.core.space.layout import Layout
    from hkc.core.space.tiles import Tile
    from hkc.core.space.tiling import Tiling

#: The regression is fitted to at most this many anchors.
MAX_MARKS = 1200
#: A named branch weighs as much as this many marks, and adds this much to the belief in its own spots.
BRANCH_MARKS, BRANCH_BELIEF = 3, 0.1
#: A lead of 1 in the first belief is worth this many nats: when the regions are first drawn, and against their own say.
FIRST, LATER = 20, 8
ROUNDS = 3
#: WL steps on the regions' probabilities.
SMOOTHING = 3
FLOOR = 1e-3


class _Lesson(NamedTuple):
    """What is learnt at the anchors, for each tile to apply."""

    scaler: Scaler
    regions: Discriminants
    belief: Array
    correction: Array


@dataclass(frozen=True)
class Learner:
    """The costly part, which no stroke changes."""

    scaler: Scaler
    tiling: Tiling
    anchors: Anchors
    #: For each tile, the anchors of its nodes.
    owners: list[Array]

    @classmethod
    def prepare(cls, points: Points, layout: Layout, leaves: Array, n_hops: int, seed: int) -> Learner:
        """Embed the spots. `leaves` are those of their whole tree."""
        rng = np.random.default_rng([seed, 3])
        scaler = Scaler.fit(points.of(points.graph.sample(SAMPLE_SIZE, rng)), n_hops)
        tiling = make_tiling(points.values, points.graph, scaler.n_hops + SMOOTHING)
        anchors = Anchors.choose(tiling, layout, scaler, leaves, rng)
        return cls(scaler, tiling, anchors, [anchors.owner[tile.nodes] for tile in tiling.tiles])

    def spread(self, marks: Array, branches: Array, k: int) -> Labelled:
        """Each spot's name among `k`. `marks` and `branches` have a name or -1 for each spot."""
        anchors, graph = self.anchors, self.anchors.patches.graph
        said, hinted = (_shares(anchors.owner, names, len(anchors), k) for names in (marks, branches))
        marked = said.sum(axis=1) > 0
        targets = np.where(marked[:, None], said, hinted)
        regression = _regression(anchors, targets, marked)
        belief = regression(targets[regression.marked] - 1 / k) + BRANCH_BELIEF * hinted

        # Each name's region is fitted to its own tissue, which moves a border off the midline between two strokes.
        shares, prior = softmax(FIRST * belief, axis=1), softmax(LATER * belief, axis=1)
        # That a name is common in some sections says little of the next, and would swamp the rare ones there.
        even = bool(np.ptp(anchors.sections))
        for _ in range(ROUNDS):
            shares[marked] = said[marked]
            regions = Discriminants.fit(anchors.patches.levels, self.scaler.views, shares, np.ones(k) if even else None)
            shares = _posterior(regions, anchors.patches.levels, graph, prior, self.scaler.n_hops)
        # What the regions get wrong at the marks is put right around them, so a correction sticks.
        wrong = np.where(marked[:, None], said - shares, 0)[regression.marked]
        lesson = _Lesson(self.scaler, regions, belief, regression(wrong))
        parts = self.tiling.fetch(_name_tile, [self.tiling.attributes, self.owners], lesson, label="naming")
        found = collect(self.tiling, parts)
        return Labelled(found.labels, np.where(marks >= 0, np.float32(1), found.confidence))


def _shares(owner: Array, names: Array, n: int, k: int) -> Array:
    """For each anchor, the share of each name among those of its spots that have one."""
    rows = np.flatnonzero(names >= 0)
    counts = np.bincount(owner[rows] * k + names[rows], minlength=n * k).reshape(n, k)
    return (counts / counts.sum(axis=1, keepdims=True).clip(1)).astype(np.float32)


def _evenly(rows: Array, names: Array, most: int) -> Array:
    """At most `most` of `rows`. A name with few keeps them all."""
    rows = np.random.default_rng(0).permutation(rows)
    order = np.argsort(names[rows], kind="stable")
    rank = np.arange(len(rows)) - np.searchsorted(names[rows[order]], names[rows[order]])
    return np.sort(rows[order[np.argsort(rank, kind="stable")[:most]]])


def _regression(anchors: Anchors, targets: Array, marked: Array) -> Regression:
    """Of too many marks, a sample counts, and then those that it explains worst: a small stroke is never left out."""
    names, rows = targets.argmax(axis=1), np.flatnonzero(marked)
    if len(rows) > MAX_MARKS:
        some = _evenly(rows, names, MAX_MARKS * 2 // 3)
        found = Regression.fit(anchors, some, np.ones(len(some)))(targets[some] - 1 / targets.shape[1])
        rest = np.setdiff1d(rows, some)
        lead = found[rest, names[rest]] - found[rest].max(axis=1)
        rows = np.r_[some, rest[np.argsort(lead, kind="stable")[: MAX_MARKS // 3]]]
    weak = _evenly(np.flatnonzero(targets.any(axis=1) & ~marked), names, MAX_MARKS // 3)
    weights = (BRANCH_MARKS / np.bincount(names[weak])[names[weak]]).clip(max=0.5)
    return Regression.fit(anchors, np.r_[rows, weak], np.r_[np.ones(len(rows)), weights])


def _posterior(regions: Discriminants, levels: dict[int, Array], graph: Graph, prior: Array, n_hops: int) -> Array:
    shares = (smooth(regions(levels)[: len(graph)], graph, min(n_hops, SMOOTHING)) + np.float32(FLOOR)) * prior
    return shares / shares.sum(axis=1, keepdims=True).clip(1e-30)


def _name_tile(tile: Tile, attributes: Any, owner: Array, lesson: _Lesson) -> Labelled:
    n_hops, graph = lesson.scaler.n_hops, tile.within(SMOOTHING)
    levels = wl_levels(lesson.scaler(attributes), tile.graph, fitted_levels(n_hops))
    belief, correction = lesson.belief[owner[: len(graph)]], lesson.correction[owner[: len(graph)]]
    if len(lesson.belief) < len(tile.own):  # hides the edges of the pieces
        belief, correction = smooth(belief, graph, SMOOTHING), smooth(correction, graph, SMOOTHING)
    shares = _posterior(lesson.regions, levels, graph, np.exp(LATER * belief), n_hops) + correction
    names = shares.argmax(axis=1)
    second, first = np.partition(shares[: len(tile.own)], -2, axis=1)[:, -2:].T
    return Labelled(names[: len(tile.own)], (first - second).clip(0, 1))
