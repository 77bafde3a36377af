"""A partition kernel whose partitions are each fitted briefly to one view of the data."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.compute.lanes import LANES
from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.kernels.base import Kernel
from hkc.core.kernels.features import Features, PartitionFeatures
from hkc.core.kernels.isolation import IsolationKernel
from hkc.core.kernels.mixture import LinearRule, fit_mixtures, random_cells
from hkc.core.space.graph import Graph

if TYPE_CHECKING:
    from hkc._types import Array

#: The numbers of cells that the partitions take in turn, so that no number of regions is favoured.
SCALES = (2, 3, 4, 5, 7, 9, 12, 16)
#: Steps on the embedding alone, then steps with probabilities smoothed over the graph.
QUICK_STEPS, SMOOTHED_STEPS = 5, 2
MAX_SMOOTHING = 4


def fitted_levels(n_hops: int) -> tuple[int, ...]:
    """The WL levels that partitions see.

    One hop is for spots that are reliable and as large as the tissue's features: attributes
    keep their own values, and only the cells' probabilities are smoothed.
    """
    return (n_hops // 2, n_hops, n_hops // 4) if n_hops > 1 else (0,)


@dataclass(frozen=True)
class _Batch:
    """Partitions that share a view and a level."""

    level: int
    view: slice
    rule: LinearRule


class FittedKernel(Kernel):
    """`t` partitions of `psi` or ``psi + 1`` cells, or of all `SCALES` if `psi` is None."""

    def __init__(self, psi: int | None, t: int, *, n_hops: int, views: list[slice]) -> None:
        self.views, self.levels, self.smoothing = views, fitted_levels(n_hops), min(n_hops, MAX_SMOOTHING)
        #: The number of cells of each partition.
        self.sizes = np.resize(np.repeat(SCALES, 2) if psi is None else [psi, psi + 1], t)

    def fit(self, levels: dict[int, Array], graph: Graph, rng: np.random.Generator) -> None:
        """Fit the partitions from random starts."""
        self.fit_transform(levels, graph, rng)

    def fit_transform(self, levels: dict[int, Array], graph: Graph, rng: np.random.Generator) -> PartitionFeatures:
        """Fitting ends with the cells of the points that it was given."""
        lanes, choices = blocks(len(self.sizes), LANES), list(product(self.levels, self.views))
        seeds = rng.spawn(len(lanes))

        def fit_batch(number: int) -> tuple[_Batch, Array]:
            # Two batches in a row hold all scales.
            (level, view), sizes = choices[number // 2 % len(choices)], self.sizes[lanes[number]]
            points = np.ascontiguousarray(levels[level][:, view])
            # A partition with few cells sees only the leading components, and so parts the main regions.
            shares = np.array([1.4, 0.9, 1.05, 0.75])[(np.arange(len(sizes)) + number // 2 + number // 4) % 4]
            dimensions = np.minimum(np.rint(shares * (5 + 1.8 * sizes)).astype(int), points.shape[1])
            start = random_cells(points, dimensions, sizes, seeds[number])
            rule, cells = fit_mixtures(
                points, graph, dimensions, start, [0] * QUICK_STEPS + [self.smoothing] * SMOOTHED_STEPS
            )
            return _Batch(level, view, rule), cells

        fitted = thread_map(fit_batch, range(len(lanes)), "fitting partitions")
        self.batches = [batch for batch, _ in fitted]
        return self._features([cells for _, cells in fitted])

    def transform(self, levels: dict[int, Array], graph: Graph) -> PartitionFeatures:
        """Put each point in the cell that its neighbourhood favours."""

        def map_batch(batch: _Batch) -> Array:
            return batch.rule.cells(np.ascontiguousarray(levels[batch.level][:, batch.view]), graph, self.smoothing)

        return self._features(thread_map(map_batch, self.batches))

    def _features(self, cells: list[Array]) -> PartitionFeatures:
        psi = int(self.sizes.max())
        return PartitionFeatures(np.hstack(cells).astype(PartitionFeatures.dtype(psi)), psi)

    def for_tree(self, levels: dict[int, Array], features: Features, rng: np.random.Generator) -> Features:
        """Fitted cells part all regions about equally. Their kinship shows in a few, large, random cells."""
        points = {0: levels[max(levels)][:, self.views[0]].copy()}
        graph = Graph.empty(len(points[0]))
        coarse = IsolationKernel(min(2, len(graph)), 400, spheres=False)
        coarse.fit(points, graph, rng)
        return coarse.transform(points, graph)
