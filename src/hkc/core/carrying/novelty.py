"""How far spots are from every mixture of a reference's leaves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.carrying.classes import ROUNDS, SHRINKAGE
from hkc.core.space.autocorrelation import whitener
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.carrying.classes import Classes
    from hkc.core.space.graph import Graph

#: At least this share of a batch is taken to have a match.
MATCHING = 0.25
#: The weight of a query's own axes. Every new patient has something of their own along them.
FURTHER = 0.3
#: Leaves that may be mixed into the nearest one, so that borders and gradients are not strange.
MIXED = 4
#: WL steps on what the leaves leave unexplained. Noise cancels, and tissue of another kind does not.
POOLING = 10


@dataclass(frozen=True)
class Ruler:
    """Distances among pooled attributes, in units of their spread within leaves."""

    whiten: Array
    means: Array

    @classmethod
    def of(cls, leaves: Classes, n_further: int = 0) -> Ruler:
        """Further attributes have a mean of 0 in every leaf, and the usual spread."""
        half = len(leaves.covariance) // 2
        covariance = np.pad(leaves.covariance[half:, half:], (0, n_further))
        whiten = whitener(
            covariance + (SHRINKAGE * np.median(np.diag(covariance)[:half]) + 1e-12) * np.eye(len(covariance))
        )
        whiten[half:] *= FURTHER
        means = np.pad(leaves.means[leaves.sizes > 0, half:], ((0, 0), (0, n_further)))
        return cls(whiten.astype(np.float32), means.astype(np.float32))

    def nearest(self, pooled: Array) -> tuple[Array, Array]:
        """Each spot's nearest leaf, and its squared distance from that."""
        points, means = pooled @ self.whiten, self.means @ self.whiten
        distances = (means**2).sum(axis=1) - 2 * points @ means.T
        return distances.argmin(axis=1), (distances.min(axis=1) + (points**2).sum(axis=1)).clip(0)

    def unexplained(self, pooled: Array, graph: Graph) -> Array:
        """Each spot's squared distance from the convex hull of the leaves, by steps of Frank and Wolfe."""
        points, means, rows = pooled @ self.whiten, self.means @ self.whiten, np.arange(len(pooled))
        best = means[self.nearest(pooled)[0]]
        for _ in range(MIXED):
            along, lengths = (rest := points - best) @ means.T, best @ (-2 * means.T)
            along -= _dots(rest, best)[:, None]
            lengths += _dots(means, means)
            lengths += _dots(best, best)[:, None]
            # No leaf is nearer than `best`, so no step goes past one.
            steps = along / lengths.clip(1e-3, out=lengths)
            leaf = np.multiply(steps, np.abs(along, out=along), out=along).argmax(axis=1)
            best += steps[rows, leaf, None].clip(0, 1) * (means[leaf] - best)
        around = smooth(rest := points - best, graph, POOLING)
        # Strange tissue does not make its neighbours so.
        return np.minimum(_dots(rest, rest), _dots(around, around))

    def settled(self, pooled: Array, shift: Array) -> Array:
        """Move a batch's shift to where its best matches put it.

        Tissue that the reference lacks would drag a shift along that is estimated from all spots.
        """
        for _ in range(ROUNDS):
            leaves, distances = self.nearest(pooled - shift)
            best = distances <= np.quantile(distances, 2 * MATCHING)
            shift = (pooled - self.means[leaves])[best].mean(axis=0)
        return shift

    def cost(self, pooled: Array, shift: Array) -> float:
        """How far a shift leaves the best matches, times its own squared length: a good one explains much by little."""
        return float(np.quantile(self.nearest(pooled - shift)[1], MATCHING) * ((shift @ self.whiten) ** 2).sum())


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)
