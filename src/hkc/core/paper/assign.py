"""Give every point to a cluster, and refine. Only sums of feature vectors leave a tile."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hkc.core.clustering.model import Labelled
from hkc.core.kernels.features import set_sizes
from hkc.core.space.tiling import gather, make_tiling
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.kernels.base import FeatureMap
    from hkc.core.kernels.features import Features
    from hkc.core.space.graph import Graph, Points
    from hkc.core.space.tiles import Tile
    from hkc.core.space.tiling import Tiling

MAX_REFINEMENTS = 100


class Mapped(NamedTuple):
    """Points under a kernel, and the graph among them."""

    features: Features
    graph: Graph


@dataclass(frozen=True)
class Assigner:
    """The way from values to scores against mean maps."""

    feature_map: FeatureMap
    #: Divide ``K(x, C)`` by the norm of ``Φ(C)``, so that tight clusters have no advantage.
    normalise: bool
    #: WL steps on the scores.
    smoothing: int

    @property
    def depth(self) -> int:
        """The number of hops within which nodes can change a node's label."""
        return self.feature_map.depth + self.smoothing

    def map_tile(self, tile: Tile, values: Any) -> Mapped:
        """The features of a tile's own nodes and of the rings that smoothing reads."""
        return Mapped(self.feature_map(tile, values, self.smoothing), tile.within(self.smoothing))

    def assign(self, means: Array, points: Points) -> Labelled:
        """Label other points."""
        found = assign(make_tiling(points.values, points.graph, self.depth), self, means, refine=False)
        return Labelled(found.labels, found.confidence)

    def label(self, features: Features, graph: Graph, means: Array) -> tuple[Array, Array]:
        """Each point's best cluster, and its lead over the runner-up as a share of its score."""
        if self.normalise:
            means = means / np.maximum(np.linalg.norm(means, axis=1, keepdims=True), 1e-12)
        scores = smooth(features.scores(means), graph, self.smoothing, overwrite=True)
        labels, rows = scores.argmax(axis=1).astype(np.int32), np.arange(len(scores))
        best = scores[rows, labels]
        scores[rows, labels] = 0
        confidence = np.clip((best - scores.max(axis=1)) / np.maximum(best, np.float32(1e-30)), 0, 1)
        if len(lost := np.flatnonzero(best <= 0)):
            labels[lost] = features[lost].loose_scores(means).argmax(axis=1)
        return labels, confidence


@dataclass(frozen=True)
class Assignment:
    """Labels and confidences, the mean maps that gave them, and the rounds of refinement."""

    labels: Array
    confidence: Array
    means: Array
    n_iter: int


def _map_tile(tile: Tile, values: Any, assigner: Assigner) -> Mapped:
    return assigner.map_tile(tile, values)


def _label_tile(tile: Tile, mapped: Mapped, assigner: Assigner, means: Array) -> tuple[Array, Array]:
    labels, confidence = assigner.label(*mapped, means)
    return labels[: tile.ends[0]], confidence[: tile.ends[0]]


def _summarise_tile(
    tile: Tile, mapped: Mapped, new: tuple[Array, Array], old: tuple[Array, Array], k: int
) -> tuple[Array, Array, int]:
    labels = new[0]
    return mapped[0][: len(labels)].sums(labels, k), set_sizes(labels, k), int((labels != old[0]).sum())


def _as_it_is(tile: Tile, kept: Any) -> Any:
    return kept


def assign(tiling: Tiling, assigner: Assigner, means: Array, *, refine: bool) -> Assignment:
    """Label all nodes by `means`, then refine while at least 1% of them, and at least one, change.

    A round that would empty a cluster is dropped, and ends the refinement.
    """
    n, k = sum(len(tile.own) for tile in tiling.tiles), len(means)
    mapped = tiling.keep(_map_tile, [tiling.values], assigner, label="mapping")

    def label(means: Array) -> list[Any]:
        return tiling.keep(_label_tile, [mapped], assigner, means, label="assigning")

    def summarise(new: list[Any], old: list[Any]) -> list[Any]:
        parts = tiling.fetch(_summarise_tile, [mapped, new, old], k, label="summing")
        return [sum(part) for part in zip(*parts, strict=True)]

    current, n_iter = label(means), 0
    if refine:
        sums, sizes, changed = *summarise(current, current)[:2], n
        while sizes.all() and changed >= max(1, n // 100) and n_iter < MAX_REFINEMENTS:
            new_means = sums / sizes[:, None]
            new = label(new_means)
            sums, sizes, changed = summarise(new, current)
            if sizes.all():
                current, means, n_iter = new, new_means, n_iter + 1

    labels, confidence = gather(tiling, tiling.fetch(_as_it_is, [current], label="collecting"))
    return Assignment(labels, confidence, means, n_iter)
