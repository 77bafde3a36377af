"""What a model says of each spot of a query: a class, how reliable that is, and whether it is out of distribution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import softmax

from hkc.core.space.graph import members
from hkc.core.space.tiling import label_spots, make_tiling
from hkc.core.space.wl import smooth
from hkc.core.transfer import constants
from hkc.core.transfer.classifier import own_and_smoothed, sample_batches
from hkc.core.transfer.novelty import Mahalanobis

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.graph import Layout
    from hkc.core.space.tiles import Tile
    from hkc.core.transfer.classifier import Classifier


class ModelEvidence(NamedTuple):
    """`classes` and `reliability` have a column for the leaves, and one for any labels."""

    classes: Array
    reliability: Array
    unmatched: Array


def model_evidence(
    classifier: Classifier,
    values: Any,
    layout: Layout,
    regions: Array,
    tolerance: float,
    rng: np.random.Generator,
    *,
    correct: bool,
) -> ModelEvidence:
    """A leaf is as reliable as its entry in `regions`."""
    nodes, width = sample_batches(layout, rng), classifier.width
    own, smoothed = own_and_smoothed(values, layout.graph, nodes, classifier.n_hops)
    points, batches = np.hstack([own, smoothed]), layout.batches[nodes]
    metric, groups = Mahalanobis.of(classifier.leaves.lda, classifier.outliers), members(batches)
    shifts = np.zeros((len(classifier.heads), 2, len(groups), 2 * width), np.float32)
    origins = np.zeros((len(groups), width), np.float32)
    for batch, rows in enumerate(groups):
        if not correct or not len(rows):
            continue
        for number, head in enumerate(classifier.heads):
            shifts[number, :, batch] = head.shift(points[rows]), head.shift(points[rows], lopsided=True)
        origins[batch] = shifts[0, 0, batch, width:]
        best = metric.shift_of_best_matches(smoothed[rows])
        if metric.cost(smoothed[rows], best) < constants.CHEAPER * metric.cost(smoothed[rows], origins[batch]):
            origins[batch], shifts[:, :, batch] = best, np.tile(best, 2)
    # A new patient differs everywhere, which widens the limit.
    distances = metric.unexplained(smoothed - origins[batches], layout.graph.subgraph(nodes))[0]
    usual = np.array([np.quantile(distances[rows], constants.MATCHING) if len(rows) else 1 for rows in groups])
    limits = tolerance * np.maximum(constants.USUAL * usual[:, None], classifier.extents * constants.EXTENT) + 1e-6
    labeller = _Labeller(classifier, regions, shifts, metric, origins, limits)
    tiling = make_tiling(values, layout.graph, classifier.n_hops + constants.RESIDUAL_SMOOTHING)
    return ModelEvidence(*label_spots(tiling, labeller, layout.batches, label="applying the model"))


@dataclass(frozen=True)
class _Labeller:
    """Applies a model, and what was learnt from a sample of the query, to one tile."""

    classifier: Classifier
    regions: Array
    #: As (head, reading, batch, column).
    shifts: Array
    metric: Mahalanobis
    #: For each batch, the shift of the smoothed columns, and the limit on the squared distance by nearest mean.
    origins: Array
    limits: Array

    def __call__(self, tile: Tile, values: Any, batches: Array) -> ModelEvidence:
        values, graph, n = np.asarray(values), tile.within(1), len(tile.own)
        smoothed = smooth(values, tile.graph, self.classifier.n_hops)
        distances, nearest = self.metric.unexplained(smoothed - self.origins[batches], tile.graph)
        ratios = (distances / self.limits[batches, nearest]).astype(np.float32)[:n]
        points = np.hstack([values[: len(graph)], smoothed[: len(graph)]])
        classes, reliability = [], []
        for head, shifts in zip(self.classifier.heads, self.shifts, strict=True):
            discriminants = head.discriminants()
            scores, offsets = discriminants(points), (shifts @ discriminants.weights)[:, batches[: len(graph)]]
            usual, lopsided = (
                smooth(softmax((scores - offset) / np.float32(head.temperature), axis=1), graph, 1)[:n]
                for offset in offsets
            )
            classes.append(chosen := usual.argmax(axis=1).astype(np.int32))
            groups = self.regions if head is self.classifier.leaves else np.arange(usual.shape[1])
            # A section without its tumour looks like a shifted one with some. Both readings count alike.
            probability = ((usual + lopsided) / 2 * (groups == groups[chosen, None])).sum(axis=1)
            reliability.append(head.trust * probability / (1 + ratios.clip(max=1e6) ** 4))
        return ModelEvidence(np.column_stack(classes), np.column_stack(reliability).astype(np.float32), ratios > 1)
