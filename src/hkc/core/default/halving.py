"""Fit anew within a core, and halve it by what varies there, which the whole section's kernel may not see."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc._checks import MAX_CLUSTERS
from hkc.core import constants
from hkc.core.clustering.labels import compact
from hkc.core.compute.arrays import column_means
from hkc.core.compute.parallel import thread_map
from hkc.core.space.autocorrelation import chance_moran
from hkc.core.space.graph import members
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from hkc._types import Array
    from hkc.core.default.contrast import Contrast
    from hkc.core.space.graph import Graph


class Halves(NamedTuple):
    """Two parts of a set of spots, and their squared distance."""

    kept: Array
    parted: Array
    distance: float
    #: Whether neighbours agree on them more than chance allows. Any set can be cut so that its halves differ.
    real: bool

    @property
    def gain(self) -> float:
        """The sum of squares that the split explains."""
        return max(self.distance, 1e-6) * len(self.kept) * len(self.parted) / (len(self.kept) + len(self.parted))


def halvings(contrast: Contrast, rows: Array, n_hops: int, least: int) -> Iterator[Halves]:
    """Ways to halve `rows` on their own graph, pooled or not: along the main axis, or around the oddest spot."""
    own, n = np.take(contrast.values, rows, axis=0), len(rows)
    if n < 2 * least or (own == own[0]).all():
        return
    own -= column_means(own)
    graph = contrast.graph.subgraph(rows)
    for hops in dict.fromkeys((n_hops, 0)):
        pooled = smooth(own, graph, hops)
        for start in _starts(pooled := pooled - column_means(pooled)):
            side = two_means(pooled, start)
            if least <= (m := int(np.count_nonzero(side))) <= n - least:
                between = np.where(side, np.float32(-1 / m), np.float32(1 / (n - m))) @ own
                needed = max(chance_moran(contrast.width, len(graph.indices)), 0 if hops else constants.COHERENT)
                real = moran(own @ between, graph) > needed
                if real or hops == n_hops or least == 1:
                    yield Halves(rows[~side], rows[side], contrast.distance(between, n - m, m), real)


def _starts(centred: Array) -> tuple[Array, Array]:
    norms = np.einsum("ij,ij->i", centred, centred)
    axis = odd = centred[norms.argmax()]
    for _ in range(constants.LLOYD_STEPS):
        axis = (centred @ axis) @ centred
        axis /= max((axis @ axis) ** 0.5, 1e-30)
    return centred @ axis > 0, centred @ odd > norms.max() / 2


def two_means(centred: Array, side: Array) -> Array:
    """Improve the mask `side` by Lloyd's steps."""
    n, m = len(side), int(np.count_nonzero(side))
    for _ in range(constants.LLOYD_STEPS if 0 < m < n else 0):
        a = side.astype(np.float32) @ centred / m
        b = a * (m / (m - n))
        new = centred @ (a - b) > (a @ a - b @ b) / 2
        if not 0 < (m := int(np.count_nonzero(new))) < n or (new == side).all():
            break
        side = new
    return side


def moran(centred: Array, graph: Graph) -> float:
    """Moran's I of one value a node."""
    scale = max(len(graph.indices) * (centred @ centred) / len(centred), 1e-30)
    return float(np.repeat(centred, graph.degrees) @ np.take(centred, graph.indices) / scale)


def split_distinct(contrast: Contrast, labels: Array, n_hops: int, least: float, odd: Sequence[Array] = ()) -> Array:
    """Halve cores again and again, while their halves are real, and `least` apart in squared distance.

    Each patch of `odd` is tried as a half too, since a small structure is lost in a large core's noise.
    """
    labels, waiting = labels.copy(), members(labels)
    count = len(waiting)

    def best_distinct(rows: Array) -> Halves | None:
        offers = halvings(contrast, rows, n_hops, constants.MIN_LEAF)
        distinct = [halves for halves in offers if halves.real and halves.distance > least]
        return max(distinct, key=lambda halves: halves.gain, default=None)

    while waiting and count < MAX_CLUSTERS:
        found, waiting = [own for own in thread_map(best_distinct, waiting) if own][: MAX_CLUSTERS - count], []
        for halves in found:
            labels[halves.parted], count = count, count + 1
            waiting += [halves.kept, halves.parted]
    for rows in filter(len, odd):
        if len(rest := np.setdiff1d(np.flatnonzero(labels == np.bincount(labels[rows]).argmax()), rows)):
            between = contrast.values[rows].mean(axis=0) - contrast.values[rest].mean(axis=0)
            if contrast.distance(between, len(rows), len(rest)) > least:
                labels[rows], count = count, count + 1
    return compact(labels)


def best_halves(contrast: Contrast, rows: Array, n_hops: int, least: int) -> Halves | None:
    """The halving that explains most, whether real or not."""
    return max(halvings(contrast, rows, n_hops, least), key=lambda halves: halves.gain, default=None)
