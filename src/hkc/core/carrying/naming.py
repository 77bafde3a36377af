"""Give the spots of a query the leaves and names of a reference, and say which resemble none."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import softmax

from hkc.core.carrying.classifier import embedded, sample_of
from hkc.core.carrying.novelty import MATCHING, Ruler
from hkc.core.learning.confidence import Named, gather, named
from hkc.core.space.graph import members
from hkc.core.space.tiling import make_tiling
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.carrying.classifier import Classifier, Head
    from hkc.core.space.layout import Layout
    from hkc.core.space.tiles import Tile

#: WL steps on the classes' probabilities.
SMOOTHING = 1
#: Shifts are those of the best matches, where that brings these this much closer.
CLOSER = 0.7


class _Plan(NamedTuple):
    """What is learnt from a query's sample, for each tile to apply. Arrays have one row a batch."""

    classifier: Classifier
    #: For the leaves and any names: the shifts, and which classes are one at each level.
    shifts: list[Array]
    kin: list[Array]
    ruler: Ruler
    #: The shift of the pooled and further attributes, and each leaf's limit on the squared distance.
    origins: Array
    limits: Array


def carry(
    classifier: Classifier,
    values: Any,
    layout: Layout,
    kin: list[Array],
    tolerance: float,
    rng: np.random.Generator,
    *,
    correct: bool,
) -> list[Named]:
    """The leaves, and then any names.

    `strange` is 1 for a spot that resembles no leaf. For the names it rises gradually towards that.
    `values` may have further columns, which only tell whether a spot is strange.
    """
    nodes, width = sample_of(layout, rng), classifier.leaves.classes.means.shape[1] // 2
    points, pooled = _parted(embedded(values, layout.graph, nodes, classifier.n_hops), width)
    batches, ruler = layout.batches[nodes], Ruler.of(classifier.leaves.classes, values.shape[1] - width)
    shifts = [head.classes.shifts(points, batches) * correct for head in _heads(classifier)]
    origins, limits = (
        np.zeros((len(shifts[0]), values.shape[1]), np.float32),
        np.ones((len(shifts[0]), len(ruler.means))),
    )
    for batch, rows in ((batch, rows) for batch, rows in enumerate(members(batches)) if len(rows)):
        start = np.r_[shifts[0][batch, width:], pooled[rows, width:].mean(axis=0) * correct]
        usual = before = float(np.quantile(ruler.nearest(pooled[rows] - start)[1], MATCHING))
        origins[batch] = start
        if correct and (best := ruler.settled(pooled[rows], 0 * start))[0] < CLOSER * before:
            usual, origins[batch] = best
            for own in shifts:
                own[batch] = np.tile(origins[batch, :width], 2)
        # A new patient differs everywhere, which widens the limit.
        limits[batch] = tolerance * np.maximum(classifier.spread, usual + 1e-12)
    tiling = make_tiling(values, layout.graph, classifier.n_hops + SMOOTHING)
    kept = [tiling.attributes, [layout.batches[tile.nodes] for tile in tiling.tiles]]
    parts = tiling.fetch(_name_tile, kept, _Plan(classifier, shifts, kin, ruler, origins, limits), label="naming")
    return [gather(tiling, list(own)) for own in zip(*parts, strict=True)]


def _heads(classifier: Classifier) -> list[Head]:
    return [head for head in (classifier.leaves, classifier.names) if head is not None]


def _parted(wide: Array, width: int) -> tuple[Array, Array]:
    """What the classes see of spots and their pooled values, and all pooled columns."""
    half = wide.shape[1] // 2
    return np.hstack([wide[:, :width], wide[:, half : half + width]]), wide[:, half:]


def _name_tile(tile: Tile, attributes: Any, batches: Array, plan: _Plan) -> list[Named]:
    classifier, values, graph, n = plan.classifier, np.asarray(attributes), tile.within(SMOOTHING), len(tile.own)
    wide = np.hstack([values, smooth(values, tile.graph, classifier.n_hops)])[: len(graph)]
    points, pooled = _parted(wide, classifier.leaves.classes.means.shape[1] // 2)
    nearest, distances = plan.ruler.nearest(pooled[:n] - plan.origins[batches[:n]])
    ratios = distances / plan.limits[batches[:n], nearest]
    # A leaf that is wide spares a spot from being unmatched, but not from being unsure.
    unsure = 1 - 1 / (1 + (distances / plan.limits.min(axis=1)[batches[:n]]).clip(max=1e6) ** 4)
    stranges, found = [(ratios > 1).astype(np.float32), unsure.astype(np.float32)], []
    for head, shifts, kin, strange in zip(_heads(classifier), plan.shifts, plan.kin, stranges, strict=False):
        rule = head.classes.rule
        scores = rule(points) - (shifts @ rule.weights)[batches[: len(graph)]]
        chances = smooth(softmax(scores / np.float32(head.temperature), axis=1), graph, SMOOTHING)[:n]
        found.append(named(chances.argmax(axis=1), chances * (head.trust * (1 - strange[:, None])), kin, strange))
    return found
