"""Out-of-distribution detection: how far spots are from every mixture of a reference's leaves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.space.autocorrelation import whitener
from hkc.core.space.graph import members
from hkc.core.space.wl import smooth
from hkc.core.transfer import constants

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.kernels.lda import LDA
    from hkc.core.space.graph import Graph

#: Steps towards the best mixture of leaves, so that borders and gradients are in distribution.
_FRANK_WOLFE_STEPS = 4
#: Rounds of finding the best matches, and shifting by their mean.
_MATCHING_ROUNDS = 5


@dataclass(frozen=True)
class Mahalanobis:
    """Distances among smoothed components, in units of their spread within leaves."""

    whiten: Array
    means: Array

    @classmethod
    def of(cls, leaves: LDA, outliers: Array) -> Mahalanobis:
        """From the smoothed half of the columns of an LDA. `outliers` are further means, which count as leaves."""
        half = len(leaves.covariance) // 2
        covariance = leaves.covariance[half:, half:]
        ridge = constants.SHRINKAGE * np.median(np.diag(covariance)) + 1e-12
        whiten = whitener(covariance + ridge * np.eye(half))
        return cls(
            whiten.astype(np.float32), np.vstack([leaves.means[leaves.sizes > 0, half:], outliers], dtype=np.float32)
        )

    def nearest(self, smoothed: Array) -> tuple[Array, Array]:
        """Each spot's nearest leaf, and its squared distance from that."""
        points, means = smoothed @ self.whiten, self.means @ self.whiten
        distances = (means**2).sum(axis=1) - 2 * points @ means.T
        return distances.argmin(axis=1), (distances.min(axis=1) + (points**2).sum(axis=1)).clip(0)

    def unexplained(self, smoothed: Array, graph: Graph) -> tuple[Array, Array]:
        """Each spot's squared distance from the leaves' convex hull, by Frank-Wolfe steps; and its nearest leaf."""
        points, means, rows = smoothed @ self.whiten, self.means @ self.whiten, np.arange(len(smoothed))
        nearest = self.nearest(smoothed)[0]
        best = means[nearest]
        for _ in range(_FRANK_WOLFE_STEPS):
            along, lengths = (rest := points - best) @ means.T, best @ (-2 * means.T)
            along -= _dots(rest, best)[:, None]
            lengths += _dots(means, means)
            lengths += _dots(best, best)[:, None]
            # No leaf is nearer than `best`, so no step goes past one.
            steps = along / lengths.clip(1e-3, out=lengths)
            leaf = np.multiply(steps, np.abs(along, out=along), out=along).argmax(axis=1)
            best += steps[rows, leaf, None].clip(0, 1) * (means[leaf] - best)
        around = smooth(rest := points - best, graph, constants.RESIDUAL_SMOOTHING)
        # Unknown tissue does not make its neighbours so.
        return np.minimum(_dots(rest, rest), _dots(around, around)), nearest

    def outliers(self, smoothed: Array, graph: Graph) -> Array:
        """For each leaf that has outlying spots, such as those of a vessel, the mean of the furthest few.

        With a mean of their own they widen the limit in their direction only, and not all around the leaf.
        """
        distances, nearest = self.unexplained(smoothed, graph)
        limit = constants.USUAL * np.quantile(distances, constants.MATCHING) / constants.EXTENT
        means = [
            smoothed[rows[np.argsort(distances[rows])[-constants.OUTLIERS :]]].mean(axis=0)
            for rows in members(nearest)
            if len(rows) >= constants.OUTLIERS and distances[rows].max() > limit
        ]
        return np.array(means, np.float32).reshape(-1, smoothed.shape[1])

    def extents(self, smoothed: Array, graph: Graph) -> Array:
        """For each mean, the greatest squared distance of the spots that are nearest to it."""
        distances, nearest = self.unexplained(smoothed, graph)
        np.maximum.at(extents := np.zeros(len(self.means)), nearest, distances)
        return extents

    def shift_of_best_matches(self, smoothed: Array) -> Array:
        """A batch's shift, from the spots that match a leaf best.

        Tissue that the reference lacks would drag a shift along that is estimated from all spots.
        """
        shift = np.zeros(smoothed.shape[1], np.float32)
        for _ in range(_MATCHING_ROUNDS):
            leaves, distances = self.nearest(smoothed - shift)
            best = distances <= np.quantile(distances, 2 * constants.MATCHING)
            shift = (smoothed - self.means[leaves])[best].mean(axis=0)
        return shift

    def cost(self, smoothed: Array, shift: Array) -> float:
        """How far a shift leaves the best matches, times its own squared length: a good one explains much by little."""
        return float(
            np.quantile(self.nearest(smoothed - shift)[1], constants.MATCHING) * ((shift @ self.whiten) ** 2).sum()
        )


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)
