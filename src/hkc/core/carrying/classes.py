"""Classes of tissue in an embedding: each section is their means, plus a shift of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import softmax

from hkc.core.compute.arrays import scatter
from hkc.core.space.autocorrelation import whitener
from hkc.core.space.graph import group_sums, members

if TYPE_CHECKING:
    from hkc._types import Array

#: The share of the mean variance that is added to the covariance. It is large, since other sections vary otherwise.
SHRINKAGE = 0.5
#: A class is as likely as this power of its size, since the next section has another make-up.
SIZE_POWER = 0.5
#: Rounds of naming a section's spots, and estimating its shift from what that leaves.
ROUNDS = 5
#: At first, this share of the classes' variance is expected of a section's make-up; and of a lopsided one's.
MAKE_UP, LOPSIDED = 0.1, 1.0


class Rule(NamedTuple):
    """Log-probabilities that are linear in the attributes."""

    weights: Array
    bias: Array

    def __call__(self, points: Array) -> Array:
        return points @ self.weights + self.bias


@dataclass(frozen=True)
class Classes:
    """Gaussians with one covariance. A class of size 0 is never chosen."""

    means: Array
    covariance: Array
    sizes: Array
    #: Each mean is drawn to the centre as by this many spots.
    prior_spots: float = 0.0

    @classmethod
    def fit(cls, points: Array, labels: Array, k: int, batches: Array) -> Classes:
        """By least squares. A label of -1 is left out."""
        points, labels, batches = points[labels >= 0], labels[labels >= 0], batches[labels >= 0]
        table = np.bincount(batches.astype(np.int64) * k + labels, minlength=(batches.max() + 1) * k).reshape(-1, k)
        sizes, by_batch = table.sum(axis=0), group_sums(points, batches, len(table))
        # The shifts are eliminated, with a slight ridge that keeps them about the mean.
        shares = table / (table.sum(axis=1, keepdims=True) * 1.01 + 1e-9)
        left = np.diag(sizes + 1e-9) - shares.T @ table
        means = np.linalg.solve(left, group_sums(points, labels, k) - shares.T @ by_batch)
        shifts = (by_batch - table @ means) / (table.sum(axis=1, keepdims=True) * 1.01 + 1e-9)
        rest = points - means.astype(np.float32)[labels] - shifts.astype(np.float32)[batches]
        return cls(means, scatter(rest) / len(rest) + 1e-5 * points.var(axis=0).mean() * np.eye(len(rest.T)), sizes)

    def through(self, seen: Array, noise: Array) -> Classes:
        """As they look in the attributes ``points @ seen``, with further `noise`."""
        return replace(self, means=self.means @ seen, covariance=seen.T @ self.covariance @ seen + noise)

    @property
    def _shrunken(self) -> Array:
        ridge = SHRINKAGE * np.trace(self.covariance) / len(self.covariance) + 1e-12
        return self.covariance + ridge * np.eye(len(self.covariance))

    @property
    def rule(self) -> Rule:
        """For points without their shift."""
        centre = np.average(self.means, axis=0, weights=self.sizes)
        means = centre + (self.means - centre) * (self.sizes / (self.sizes + self.prior_spots).clip(1))[:, None]
        weights = np.linalg.solve(self._shrunken, means.T)
        priors = np.where(self.sizes > 0, SIZE_POWER * np.log(self.sizes.clip(1)), -1e9)
        return Rule(weights.astype(np.float32), (priors - (weights * means.T).sum(axis=0) / 2).astype(np.float32))

    def shifts(self, points: Array, batches: Array, *, lopsided: bool = False) -> Array:
        """For each batch, what is left of its mean once its make-up is accounted for.

        With `lopsided` it is the other reading, by which a batch may well lack whole classes.
        """
        own = (LOPSIDED, 0) if lopsided else (MAKE_UP, ROUNDS)
        found = [self._shift(points[rows], *own) if len(rows) else 0 * points[0] for rows in members(batches)]
        return np.array(found, np.float32)

    def _shift(self, points: Array, make_up: float, rounds: int) -> Array:
        rule, mean, shares = self.rule, points.mean(axis=0), self.sizes / self.sizes.sum()
        # An effect favours no direction, so the offset along the axes on which no classes differ tells its size.
        whiten = whitener(self._shrunken)
        centred = (self.means - shares @ self.means) @ whiten
        between, axes = np.linalg.eigh((centred.T * shares) @ centred)
        offset = (mean - shares @ self.means) @ whiten @ axes
        effect = np.mean(offset[: max(len(offset) // 2, 1)] ** 2) + 1e-12
        shift = offset * effect / (effect + make_up * between.clip(0)) @ np.linalg.pinv(whiten @ axes)
        for _ in range(rounds):
            shift = mean - softmax(rule(points - shift.astype(np.float32)), axis=1).mean(axis=0) @ self.means
        return shift
