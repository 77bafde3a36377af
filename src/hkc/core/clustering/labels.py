"""A label for each point, gathered from tiles."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc.core.kernels.features import set_sizes

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.tiling import Tiling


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


def compact(labels: Array) -> Array:
    """Number the labels that are in use from 0."""
    return (np.cumsum(np.bincount(labels) > 0, dtype=np.int32) - 1)[labels]
