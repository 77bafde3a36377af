"""Give the spots of a query the leaves and names of a reference, and say which resemble none."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import softmax

from hkc.core.carrying.classifier import embedded, sample_of
from hkc.core.carrying.novelty import MATCHING, POOLING, Ruler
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
#: Shifts are those of the best matches, where that costs this much less. It nearly always fits them a little better.
CHEAPER = 0.35
#: A batch's usual squared distance is this many times that of its best matches.
USUAL = 2.1


class _Plan(NamedTuple):
    """What is learnt from a query's sample, for each tile to apply. Arrays have one row a batch."""

    classifier: Classifier
    #: For the leaves and any names: the shifts by both readings, and which classes are one at each level.
    shifts: list[Array]
    kin: list[Array]
    ruler: Ruler
    #: The shift of the pooled and further attributes, and the limit on the squared distance.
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
    shifts = [
        np.stack([head.classes.shifts(points, batches, lopsided=own) for own in (False, True)], axis=1) * correct
        for head in _heads(classifier)
    ]
    origins, groups = np.zeros((len(shifts[0]), values.shape[1]), np.float32), members(batches)
    for batch, rows in ((batch, rows) for batch, rows in enumerate(groups) if len(rows) and correct):
        origins[batch] = start = np.r_[shifts[0][batch, 0, width:], pooled[rows, width:].mean(axis=0)]
        origin = ruler.settled(pooled[rows], 0 * start)
        if ruler.cost(pooled[rows], origin) < CHEAPER * ruler.cost(pooled[rows], start):
            origins[batch] = origin
            for own in shifts:
                own[batch] = np.tile(origin[:width], 2)
    # A new patient differs everywhere, which widens the limit.
    distances = ruler.unexplained(pooled - origins[batches], layout.graph.subgraph(nodes))
    usual = np.array([np.quantile(distances[rows], MATCHING) if len(rows) else 1 for rows in groups])
    limits = tolerance * (USUAL * usual + 1e-6)
    tiling = make_tiling(values, layout.graph, classifier.n_hops + POOLING)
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
    wide = np.hstack([values, smooth(values, tile.graph, classifier.n_hops)])
    points, pooled = _parted(wide, classifier.leaves.classes.means.shape[1] // 2)
    ratios = plan.ruler.unexplained(pooled - plan.origins[batches], tile.graph)[:n] / plan.limits[batches[:n]]
    unsure = 1 - 1 / (1 + ratios.clip(max=1e6) ** 4)
    stranges, found = [(ratios > 1).astype(np.float32), unsure.astype(np.float32)], []
    for head, shifts, kin, strange in zip(_heads(classifier), plan.shifts, plan.kin, stranges, strict=False):
        rule = head.classes.rule
        scores, offsets = rule(points[: len(graph)]), (shifts @ rule.weights)[batches[: len(graph)]]
        chances, other = (
            smooth(softmax((scores - offsets[:, reading]) / np.float32(head.temperature), axis=1), graph, SMOOTHING)[:n]
            for reading in range(2)
        )
        # A section without its tumour looks like a shifted one with some. A name is sure only if both readings agree.
        sure = np.minimum(chances, other) * (head.trust * (1 - strange[:, None]))
        found.append(named(chances.argmax(axis=1), sure, kin, strange))
    return found
