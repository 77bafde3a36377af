"""Give every point to a cluster, and refine. Only sums of feature vectors leave a tile."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hkc.core.kernels.features import set_sizes
from hkc.core.space.wl import smooth, wl_levels

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc._types import Array
    from hkc.core.kernels.base import Kernel
    from hkc.core.kernels.features import Features
    from hkc.core.space.graph import Graph
    from hkc.core.space.tiles import Tile
    from hkc.core.space.tiling import Tiling

MAX_REFINEMENTS = 100


class Mapped(NamedTuple):
    """Points under a kernel, and the graph among them."""

    features: Features
    graph: Graph


@dataclass(frozen=True)
class Assigner:
    """The way from attributes to scores against mean maps."""

    kernel: Kernel
    prepare: Callable[[Any], Array]
    #: Divide ``K(x, C)`` by the norm of ``Φ(C)``, so that tight clusters have no advantage.
    normalise: bool
    #: WL steps on the scores.
    smoothing: int

    @property
    def depth(self) -> int:
        """The number of hops within which nodes can change a node's label."""
        return max(self.kernel.levels) + self.kernel.smoothing + self.smoothing

    def map_tile(self, tile: Tile, attributes: Any) -> Mapped:
        """The features of a tile's own nodes and of the rings that smoothing reads."""
        graph = tile.within(self.kernel.smoothing + self.smoothing)
        levels = wl_levels(self.prepare(attributes), tile.graph, self.kernel.levels)
        features = self.kernel.transform({h: level[: len(graph)] for h, level in levels.items()}, graph)
        return Mapped(features[: tile.ends[self.smoothing]], tile.within(self.smoothing))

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


def _map_tile(tile: Tile, attributes: Any, assigner: Assigner) -> Mapped:
    return assigner.map_tile(tile, attributes)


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
    mapped = tiling.keep(_map_tile, [tiling.attributes], assigner, label="mapping")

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

    return Assignment(*collect(tiling, tiling.fetch(_as_it_is, [current], label="collecting")), means, n_iter)


class Labelled(NamedTuple):
    """A label and a confidence for each point."""

    labels: Array
    confidence: Array


def collect(tiling: Tiling, parts: list[Labelled]) -> Labelled:
    """Put the results of the tiles' own nodes in the order of the points."""
    n = sum(len(tile.own) for tile in tiling.tiles)
    labels, confidence = np.empty(n, np.int32), np.empty(n, np.float32)
    for tile, part in zip(tiling.tiles, parts, strict=True):
        labels[tile.own], confidence[tile.own] = part
    return Labelled(labels, confidence)


def restore_empty(found: Labelled, members: Array, cores: Array) -> Labelled:
    """Give a cluster that won no point the points of its core back, with no confidence."""
    labels, confidence = found.labels.copy(), found.confidence.copy()
    while len(empty := np.flatnonzero(set_sizes(labels, cores.max() + 1) == 0)):
        back = np.isin(cores, empty)
        labels[members[back]], confidence[members[back]] = cores[back], 0
    return Labelled(labels, confidence)
