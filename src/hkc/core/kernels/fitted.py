"""A partition kernel whose partitions are each fitted briefly to one view of the data."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import cycle, product
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.kernels import _loops
from hkc.core.kernels.base import Kernel
from hkc.core.kernels.features import Features, PartitionFeatures
from hkc.core.kernels.isolation import IsolationKernel
from hkc.core.kernels.mixture import LinearRule, Moments, best_cells, fit_mixtures, random_cells
from hkc.core.space.graph import Graph

if TYPE_CHECKING:
    from collections.abc import Sequence

    from hkc._types import Array

STEPS = 20
MAX_SMOOTHING = 4
#: Keeps a cell that the neighbourhood rules out within reach of very strong evidence.
PRIOR_FLOOR = 1e-3
_LANES = 16
_COLUMNS_PER_BATCH = 512


def view_bases(attributes: Array, views: Sequence[Sequence[int]] | None) -> list[Array]:
    """For each view, the matrix that gives its components, the most important first.

    Without `views` there is one: the principal axes of the centred `attributes`.
    """
    if views is not None:
        return [np.eye(attributes.shape[1])[:, columns] for columns in views]
    variances, axes = np.linalg.eigh(attributes.T.astype(np.float64) @ attributes)
    rank = max(1, int((variances > 1e-10 * variances[-1]).sum()))
    return [axes[:, ::-1][:, :rank]]


def z_scored(basis: Array, attributes: Array) -> Array:
    """Rescale a basis so that its components have unit variance."""
    spread = (attributes @ basis).std(axis=0)
    return basis / np.where(spread > 0, spread, 1)


def lane_dimensions(width: int, lanes: int) -> Array:
    """How many leading components each partition of a batch sees; pairs of lanes share a value."""
    shares = np.array([1, 1 / 2, 2 / 3, 1 / 3])[np.arange(lanes) // 2 % 4]
    return np.maximum(np.rint(shares * width).astype(int), min(width, 10))


@dataclass(frozen=True)
class _Batch:
    """Partitions that share a view and a level."""

    level: int
    rule: LinearRule
    #: The same cells judged on a spot's own attributes, which sharpens their borders.
    own_rule: LinearRule | None


class FittedKernel(Kernel):
    """`t` partitions of `psi` or ``psi + 1`` cells, on a quarter, a half and all of `n_hops`.

    One hop is for spots that are reliable and as large as the tissue's features: attributes
    keep their own values and weights, and only the cells' probabilities are smoothed.
    """

    def __init__(self, psi: int, t: int, *, n_hops: int, bases: list[Array]) -> None:
        self.psi, self.t, self.bases = psi, t, bases
        self.pooled = n_hops > 1
        self.fitted_levels = (n_hops // 2, n_hops, n_hops // 4) if self.pooled else (0,)
        self.levels = (0, *self.fitted_levels)
        self.smoothing = min(n_hops, MAX_SMOOTHING)

    def scaled_bases(self, attributes: Array) -> list[Array]:
        """Pooling removes the noise of weak components, so that they can count as much as strong ones."""
        return [z_scored(basis, attributes) if self.pooled else basis for basis in self.bases]

    def fit(
        self, levels: dict[int, Array], graph: Graph, rng: np.random.Generator, labels: Array | None = None
    ) -> None:
        """Fit the partitions from random starts, or take their cells from `labels`."""
        lanes = blocks(self.t, int(np.clip(_COLUMNS_PER_BATCH // self.psi // 2 * 2, 2, _LANES)))
        choices = cycle(product(self.fitted_levels, self.scaled_bases(levels[0])))
        jobs = [
            (s.stop - s.start, *next(choices), child) for s, child in zip(lanes, rng.spawn(len(lanes)), strict=True)
        ]

        def fit_batch(job: tuple[int, int, Array, np.random.Generator]) -> _Batch:
            size, level, basis, child = job
            points = levels[level] @ basis.astype(np.float32)
            dimensions = lane_dimensions(basis.shape[1], size)
            if labels is None:
                start, steps = random_cells(points, dimensions, self.psi + np.arange(size) % 2, child), STEPS
            else:
                start, steps = np.repeat(labels.astype(np.int16)[:, None], size, axis=1), 0
            moments = fit_mixtures(points, graph, dimensions, start, steps=steps, smoothing=self.smoothing)
            own_rule = None
            if self.pooled:
                own = Moments(levels[0] @ basis.astype(np.float32), dimensions, moments.sizes.shape[1])
                own_rule = own.update(moments.cells).rule(weighted=False).through(basis)
            return _Batch(level, moments.rule().through(basis), own_rule)

        self.batches = thread_map(fit_batch, jobs, "fitting partitions")

    def transform(self, levels: dict[int, Array], graph: Graph) -> PartitionFeatures:
        """Put each point in the cell that its own attributes and its neighbourhood favour."""

        def map_batch(batch: _Batch) -> Array:
            belief = batch.rule.probabilities(levels[batch.level], graph, self.smoothing)
            if batch.own_rule is not None:
                prior, belief = belief, batch.own_rule.probabilities(levels[0], graph, 0)
                _loops.weigh_by_prior(belief.reshape(-1), prior.reshape(-1), PRIOR_FLOOR)
            return best_cells(belief).astype(PartitionFeatures.dtype(self.psi + 1))

        return PartitionFeatures(np.hstack(thread_map(map_batch, self.batches)), self.psi + 1)

    def for_tree(self, levels: dict[int, Array], features: Features, rng: np.random.Generator) -> Features:
        """Fitted cells part all regions about equally. Their kinship shows in a few, large, random cells."""
        points = {0: levels[max(levels)] @ self.bases[0].astype(np.float32)}
        graph = Graph.empty(len(points[0]))
        coarse = IsolationKernel(min(2, len(graph)), 400, spheres=False)
        coarse.fit(points, graph, rng)
        return coarse.transform(points, graph)
