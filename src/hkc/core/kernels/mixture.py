"""Hard Gaussian mixtures with one shared covariance, smoothed over the graph, many at a time.

Scores are laid out as (point, cell, partition).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc.core import constants
from hkc.core.compute.arrays import scatter
from hkc.core.compute.simd import SIMD_WIDTH, padded
from hkc.core.kernels import _loops
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from collections.abc import Sequence

    from hkc._types import Array
    from hkc.core.space.graph import Graph


class Best(NamedTuple):
    """For each point and partition, the first cell with the highest score, and that score."""

    cells: Array
    scores: Array


def best_cells(scores: Array, bias: Array) -> Best:
    """The cells that ``scores + bias`` favours."""
    if (t := scores.shape[2]) < SIMD_WIDTH:
        scores, bias = padded(scores), padded(bias)
    cells, best = np.empty((2, len(scores), scores.shape[2]), np.float32)
    _loops.best_cell(np.ascontiguousarray(scores), np.ascontiguousarray(bias, np.float32), cells, best)
    return Best(cells[:, :t].astype(np.int16), best[:, :t])


def probabilities(scores: Array, bias: Array) -> Array:
    """The softmax of ``scores + bias`` over the cells. May overwrite `scores`.

    `bias` has one column for all partitions, or one for each if they are at most `SIMD_WIDTH`.
    """
    _loops.softmax(out := padded(scores), np.repeat(bias, SIMD_WIDTH, axis=1) if bias.shape[1] == 1 else padded(bias))
    return out[:, :, : scores.shape[2]]


_NEVER = -1e30


@dataclass(frozen=True)
class LinearRule:
    """Log-probabilities that are linear in a point: `weights` is (dimension, cell, partition)."""

    weights: Array
    bias: Array

    @classmethod
    def of(cls, weights: Array, bias: Array) -> LinearRule:
        """From (partition, dimension, cell) weights and (partition, cell) biases."""
        return cls(np.ascontiguousarray(weights.transpose(1, 2, 0), "f4"), np.ascontiguousarray(bias.T, "f4"))

    def products(self, points: Array) -> Array:
        """The scores without their bias, as (point, cell, partition)."""
        return (points @ self.weights.reshape(len(self.weights), -1)).reshape(len(points), *self.bias.shape)

    def cells(self, points: Array, graph: Graph, steps: int) -> Array:
        """Each point's likeliest cell in each partition, after `steps` WL steps on the probabilities."""
        if not steps:
            return best_cells(self.products(points), self.bias).cells
        smoothed = smooth(probabilities(self.products(points), self.bias), graph, steps, overwrite=True)
        return best_cells(smoothed, np.zeros_like(self.bias)).cells


class Moments:
    """Sums and sizes of the cells of several partitions of the same points.

    Partition ``j`` sees the first ``dimensions[j]`` columns.
    """

    def __init__(self, points: Array, dimensions: Array, psi: int) -> None:
        (n, d), t = points.shape, len(dimensions)
        self.points = points
        self.seen = np.arange(d) < dimensions[:, None]
        self.scatter = scatter(points)
        # The points begin in a further cell, which nothing reads.
        self._totals = np.zeros((t, psi + 1, d)), np.zeros((t, psi + 1))
        self.sums, self.sizes = (total[:, :psi] for total in self._totals)
        self.cells = np.full((n, t), psi, np.int16)

    def update(self, cells: Array) -> Moments:
        """Move the points to `cells`; only those that changed cost time."""
        _loops.move_points(self.points, self.cells, cells, *self._totals)
        self.cells = cells
        return self

    def means(self) -> Array:
        """The mean of each cell, as (partition, cell, dimension)."""
        return self.sums / np.maximum(self.sizes, 1)[:, :, None] * self.seen[:, None]

    def covariance(self) -> Array:
        """The covariance within cells: the total scatter less that between them."""
        within = self.scatter - self.sums.transpose(0, 2, 1) @ self.means()
        return within * (self.seen[:, :, None] & self.seen[:, None]) / len(self.points)

    def rule(self) -> LinearRule:
        """Linear discriminants, with the cells' shares as priors."""
        n, d = self.points.shape
        means, covariance = self.means().transpose(0, 2, 1), self.covariance()
        ridge = constants.SHRINKAGE * np.trace(covariance, axis1=1, axis2=2) / self.seen.sum(axis=1)
        ridge += 1e-6 * np.trace(self.scatter) / (n * d) + 1e-30
        weights = np.linalg.solve(covariance + ridge[:, None, None] * np.eye(d), means)
        bias = -0.5 * (weights * means).sum(axis=1) + np.log(np.maximum(self.sizes, 1) / n)
        return LinearRule.of(weights, np.where(self.sizes > 0, bias, _NEVER))


def random_cells(points: Array, dimensions: Array, n_cells: Array, rng: np.random.Generator) -> Array:
    """Voronoi cells around ``n_cells[j]`` random points for each partition ``j``."""
    psi = n_cells.max()
    drawn = np.stack([rng.choice(len(points), psi, replace=psi > len(points)) for _ in n_cells])
    centres = points[drawn] * (np.arange(points.shape[1]) < dimensions[:, None])[:, None]
    bias = np.where(np.arange(psi) < n_cells[:, None], -0.5 * (centres**2).sum(axis=2), _NEVER)
    rule = LinearRule.of(centres.transpose(0, 2, 1), bias)
    return best_cells(rule.products(points), rule.bias).cells


class Mixtures(NamedTuple):
    """A rule, and the cells that it gives the points that it was fitted to."""

    rule: LinearRule
    cells: Array


def fit_mixtures(points: Array, graph: Graph, dimensions: Array, cells: Array, smoothing: Sequence[int]) -> Mixtures:
    """Improve the partitions `cells` by turns of estimating and assigning, one for each entry of `smoothing`."""
    moments, settled = Moments(points, dimensions, cells.max() + 1), None
    for steps in smoothing:
        if steps != settled:  # the same turn would give the same cells again
            cells = (rule := moments.update(cells).rule()).cells(points, graph, steps)
            settled = steps if np.array_equal(cells, moments.cells) else None
    return Mixtures(rule, cells)
