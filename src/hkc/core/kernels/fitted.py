"""A partition kernel whose partitions are each fitted briefly to one view of the data."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc.core import constants
from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.compute.simd import SIMD_WIDTH
from hkc.core.kernels.base import Kernel
from hkc.core.kernels.features import PartitionFeatures
from hkc.core.kernels.mixture import LinearRule, fit_mixtures, random_cells
from hkc.core.space.graph import Graph

if TYPE_CHECKING:
    from hkc._types import Array


class Scale(NamedTuple):
    """The WL level that a partition sees, and the WL steps on its cells' probabilities."""

    level: int
    smoothing: int


def scales_of(n_hops: int) -> list[Scale]:
    """From single spots to whole neighbourhoods, since no one scale serves both a thin layer and a noisy region."""
    levels = {0: n_hops // 4, n_hops // 2: n_hops // 2, n_hops: n_hops}
    least = min(n_hops, 1)
    return [Scale(h, int(np.clip(levels[h], least, constants.MAX_SMOOTHING))) for h in (n_hops, n_hops // 2, 0)]


def fitted_levels(n_hops: int) -> tuple[int, ...]:
    """The WL levels that partitions see."""
    return tuple(sorted({scale.level for scale in scales_of(n_hops)}))


def reach(n_hops: int) -> int:
    """The number of hops within which nodes can change a node's label."""
    return n_hops + sum(constants.SHARPENING)


@dataclass(frozen=True)
class _Batch:
    """Partitions that share a view and a scale."""

    scale: Scale
    view: slice
    rule: LinearRule


class FittedKernel(Kernel):
    """`t` partitions of `psi` or ``psi + 1`` cells, or of all `SCALES` if `psi` is None."""

    def __init__(self, psi: int | None, t: int, *, n_hops: int, views: list[slice]) -> None:
        self.views, self.scales, self.levels = views, scales_of(n_hops), fitted_levels(n_hops)
        self.smoothing = self.scales[0].smoothing
        #: The number of cells of each partition.
        self.sizes = np.resize(np.repeat(constants.SCALES, 2) if psi is None else [psi, psi + 1], t)

    def fit(self, levels: dict[int, Array], graph: Graph, rng: np.random.Generator) -> None:
        """Fit the partitions from random starts."""
        self.fit_transform(levels, graph, rng)

    def fit_transform(self, levels: dict[int, Array], graph: Graph, rng: np.random.Generator) -> PartitionFeatures:
        """Fitting ends with the cells of the points that it was given."""
        batches, choices = blocks(len(self.sizes), SIMD_WIDTH), list(product(self.views, self.scales))
        seeds = rng.spawn(len(batches))

        def fit_batch(number: int) -> tuple[_Batch, Array]:
            # Two batches in a row hold all sizes.
            (view, scale), sizes = choices[number // 2 % len(choices)], self.sizes[batches[number]]
            points = np.ascontiguousarray(levels[scale.level][:, view])
            dimensions = np.minimum(constants.SEEN[0] + constants.SEEN[1] * sizes, points.shape[1])
            start = random_cells(points, dimensions, sizes, seeds[number])
            rule, cells = fit_mixtures(
                points, graph, dimensions, start, np.repeat([0, scale.smoothing], constants.STEPS).tolist()
            )
            return _Batch(scale, view, rule), cells

        fitted = thread_map(fit_batch, range(len(batches)), "fitting partitions")
        self.batches = [batch for batch, _ in fitted]
        return self._features([cells for _, cells in fitted])

    def transform(self, levels: dict[int, Array], graph: Graph) -> PartitionFeatures:
        """Put each point in the cell that its neighbourhood favours."""

        def map_batch(batch: _Batch) -> Array:
            points = np.ascontiguousarray(levels[batch.scale.level][:, batch.view])
            return batch.rule.cells(points, graph, batch.scale.smoothing)

        return self._features(thread_map(map_batch, self.batches))

    def _features(self, cells: list[Array]) -> PartitionFeatures:
        psi = int(self.sizes.max())
        return PartitionFeatures(np.hstack(cells).astype(PartitionFeatures.dtype(psi)), psi)
