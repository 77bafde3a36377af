"""Find the spots of a query that resemble no region of the reference."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hkc.core.compute.parallel import thread_map
from hkc.core.expression.rows import neighbour_products
from hkc.core.space.graph import members
from hkc.core.space.tiles import Tile, cut_tiles
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.expression.matching import Side
    from hkc.core.expression.projection import Projector, Sample
    from hkc.core.space.graph import Graph

_DEPARTURE_HOPS = 4
#: At least this share of a batch is taken to have a match, and an effect may move other regions this many times as far.
MATCHING, UNEVEN = 0.25, 2


@dataclass(frozen=True)
class Limits:
    """Each region's mean expression in the reference, and how far its spots depart from it.

    This looks at the genes and not at the components, which are blind to what the reference lacks.
    """

    centres: Array
    limits: Array

    @classmethod
    def learn(cls, sample: Sample, project: Projector, labels: Array, k: int) -> Limits:
        """Measure the reference, whose spots have `labels`."""
        values, labels = project.unreduced(sample.matrix), labels[sample.spots]
        own = [labels == leaf if (labels == leaf).any() else labels >= 0 for leaf in range(k)]
        centres = np.vstack([np.asarray(values[rows].mean(axis=0)) for rows in own])
        departures = _departures(values, sample.layout.graph, centres, labels)
        limits = np.array([np.quantile(departures[rows], 0.99) for rows in own])
        return cls(centres, limits.clip(np.quantile(departures, 0.99)))

    def exceeded(self, side: Side, project: Projector, labels: Array, tolerance: float, *, with_effect: bool) -> Array:
        """The mask of the spots that depart from their region by `tolerance` times its limit.

        `with_effect` widens the limits by how far a batch's best matches depart: a new patient differs everywhere.
        """
        departures, limits = np.zeros(len(labels), np.float32), self.limits[labels]

        def judge(tile: Tile) -> None:
            values = project.unreduced(side.source.expression.take(tile.nodes))
            departures[tile.own] = _departures(values, tile.graph, self.centres, labels[tile.nodes])[: len(tile.own)]

        thread_map(judge, cut_tiles(side.layout.graph, _DEPARTURE_HOPS + 1), "checking the fit")
        for rows in members(side.layout.batches) if with_effect else ():
            limits[rows] += UNEVEN * np.quantile(departures[rows], MATCHING).clip(0)
        return departures > tolerance * np.maximum(limits, 1e-12)


def _departures(values: sparse.csr_matrix, graph: Graph, centres: Array, labels: Array) -> Array:
    """The squared distance of each neighbourhood from its spot's region.

    It is the product of a spot's residual with its neighbours' residuals, in which counting
    noise cancels. So a shallower section does not look stranger. Without a graph it is the
    plain squared residual.
    """
    weights = graph.mean_operator() if graph.has_edges else sparse.identity(len(graph), np.float32, format="csr")
    along, rows = values @ centres.T, np.arange(len(labels))
    linked = np.diff(weights.indptr) > 0
    own = ((centres**2).sum(axis=1)[labels] - along[rows, labels]) * linked
    products = neighbour_products(values, weights).by_spot - (weights @ along)[rows, labels] + own
    return smooth(products.astype(np.float32)[:, None], graph, _DEPARTURE_HOPS)[:, 0]
