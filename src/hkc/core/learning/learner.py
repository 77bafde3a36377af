"""Name every spot from marks, and from hints: named branches, marker genes and carried names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import softmax

from hkc.core.kernels.discriminants import Discriminants
from hkc.core.kernels.scaling import Scaler
from hkc.core.learning.anchors import MAX_ANCHORS, Anchors
from hkc.core.learning.belief import Belief
from hkc.core.learning.confidence import Named, chances, gather, named, strangeness, support
from hkc.core.space.tiling import make_tiling
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.learning.evidence import Evidence
    from hkc.core.space.graph import Graph, Points
    from hkc.core.space.layout import Layout
    from hkc.core.space.tiles import Tile
    from hkc.core.space.tiling import Tiling

#: A lead of 1 in the belief is worth this many nats: when the regions are first drawn, and against their own say.
FIRST, LATER = 20, 8
ROUNDS = 3
#: WL steps on the regions' probabilities.
SMOOTHING = 3
#: Keeps a name that the regions rule out within reach of a strong belief.
FLOOR = 1e-3
#: The share of the mean variance that is added to the regions' covariance.
SHRINKAGE = 0.5


class _Lesson(NamedTuple):
    """What is learnt at the anchors, for each tile to apply."""

    regions: Discriminants
    n_hops: int
    #: As (anchor, which of the three, name): the belief, the correction at the marks, and the support.
    fields: Array
    strange: Array
    stands_for: Array
    kin: Array


@dataclass(frozen=True)
class Learner:
    """The costly part, which no stroke changes."""

    scaler: Scaler
    tiling: Tiling
    #: For each tile, the scaled attributes and the anchors of its nodes.
    scaled: list[Any]
    owners: list[Array]
    anchors: Anchors

    @classmethod
    def prepare(cls, points: Points, layout: Layout, leaves: Array, n_hops: int, seed: int) -> Learner:
        """Embed the spots. `leaves` are those of their whole tree."""
        rng = np.random.default_rng([seed, 3])
        scaler = Scaler.fit(points.of(points.graph.sample(MAX_ANCHORS, rng)), n_hops)
        tiling = make_tiling(points.values, points.graph, scaler.n_hops + SMOOTHING)
        scaled = tiling.keep(_scale_tile, [tiling.attributes], scaler, label="scaling")
        tiling.attributes = []  # the scaled ones take their place in memory
        anchors = Anchors.choose(tiling, scaled, layout, scaler, leaves, rng)
        return cls(scaler, tiling, scaled, [anchors.owner[tile.nodes] for tile in tiling.tiles], anchors)

    def spread(self, evidence: Evidence) -> Named:
        """Each spot's name, and the chance that it is right at each level."""
        anchors, at = self.anchors, evidence.at(self.anchors.owner)
        levels, graph, n_hops = anchors.patches.levels, anchors.patches.graph, self.scaler.n_hops
        belief = Belief.fit(anchors, at)

        # Each name's region is fitted to its own tissue, which moves a border off the midline between two strokes.
        shares, prior = softmax(FIRST * belief.values, axis=1), softmax(LATER * belief.values, axis=1)
        # A name is likelier if it is common. Only unmarked tissue counts, or an outline would swamp the strokes.
        # That it is common in some sections says little of the next, so there all are equally likely.
        counted = ~belief.marked & (not np.ptp(anchors.sections))
        for _ in range(ROUNDS):
            shares = at.obeyed(shares)
            regions = Discriminants.fit(levels, self.scaler.views, shares, np.sqrt(1 + counted @ shares), SHRINKAGE)
            shares = _posterior(regions(levels), graph, prior, n_hops)
        # What the regions get wrong at the marks is put right around them, so a correction sticks.
        correction = belief.carry(at.obeyed(shares) - shares)
        supported = support(belief, shares, anchors.sections)
        fields = np.stack([belief.values, correction, supported], axis=1).astype(np.float32)
        lesson = _Lesson(regions, n_hops, fields, strangeness(belief), evidence.stands_for, evidence.kin)
        marks = [evidence.marks[tile.own] for tile in self.tiling.tiles]
        return gather(
            self.tiling, self.tiling.fetch(_name_tile, [self.scaled, self.owners, marks], lesson, label="naming")
        )


def _scale_tile(tile: Tile, attributes: Any, scaler: Scaler) -> Array:
    return scaler(attributes)


def _posterior(regions: Array, graph: Graph, prior: Array, n_hops: int) -> Array:
    shares = (smooth(regions, graph, min(n_hops, SMOOTHING)) + np.float32(FLOOR)) * prior
    return shares / shares.sum(axis=1, keepdims=True).clip(1e-30)


def _name_tile(tile: Tile, scaled: Array, owner: Array, marks: Array, lesson: _Lesson) -> Named:
    n, fields = len(marks), lesson.fields[owner]
    if len(lesson.fields) < n:  # hides the edges of the pieces
        fields = smooth(fields, tile.graph, SMOOTHING, overwrite=True)
    belief, correction, supported = fields.transpose(1, 0, 2)
    regions = lesson.regions.on_graph(scaled, tile.graph, lesson.n_hops)
    shares = (_posterior(regions, tile.graph, np.exp(LATER * belief), lesson.n_hops) + correction)[:n]
    allowed = lesson.stands_for[marks]
    found = chances(shares, supported[:n], allowed, marks >= 0)
    return named(np.where(allowed, shares, -np.inf).argmax(axis=1), found, lesson.kin, lesson.strange[owner[:n]])
