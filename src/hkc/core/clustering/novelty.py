"""Find the spots of a query that resemble no region of the reference."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hkc.core.compute.parallel import thread_map
from hkc.core.expression.rows import neighbour_products
from hkc.core.space.tiles import Tile, cut_tiles
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.expression.matching import Side
    from hkc.core.expression.projection import Projector, Sample
    from hkc.core.space.graph import Graph

_DEPARTURE_HOPS = 4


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
        members = [labels == leaf if (labels == leaf).any() else labels >= 0 for leaf in range(k)]
        centres = np.vstack([np.asarray(values[rows].mean(axis=0)) for rows in members])
        departures = _departures(values, sample.layout.graph, centres, labels)
        limits = np.array([np.quantile(departures[rows], 0.99) for rows in members])
        return cls(centres, limits.clip(np.quantile(departures, 0.99)))

    def exceeded(self, side: Side, project: Projector, labels: Array, tolerance: float) -> Array:
        """The mask of the spots that depart from their region by `tolerance` times its limit."""
        strange = np.zeros(len(labels), bool)

        def judge(tile: Tile) -> None:
            values = project.unreduced(side.source.expression.take(tile.nodes))
            departures = _departures(values, tile.graph, self.centres, labels[tile.nodes])[: len(tile.own)]
            strange[tile.own] = departures > tolerance * np.maximum(self.limits[labels[tile.own]], 1e-12)

        thread_map(judge, cut_tiles(side.layout.graph, _DEPARTURE_HOPS + 1), "checking the fit")
        return strange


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
