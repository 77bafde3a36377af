"""How far apart sets of spots are, in units of the noise within regions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.distance import pdist, squareform

from hkc.core import constants
from hkc.core.compute.parallel import thread_map
from hkc.core.space.autocorrelation import whitener
from hkc.core.space.graph import Graph, group_sums
from hkc.core.space.wl import neighbour_means

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.patches import Patches


@dataclass(frozen=True)
class Contrast:
    """The spots' own attributes, in units of their noise within regions."""

    values: Array
    graph: Graph
    #: The number of columns of one view.
    width: int

    @classmethod
    def of(cls, patches: Patches, labels: Array, views: list[slice]) -> Contrast:
        """Whiten each view by its covariance within `labels`."""
        sizes = np.bincount(labels)
        means = (group_sums(patches.levels[0], labels, len(sizes)) / sizes[:, None]).astype(np.float32)
        between = sizes @ (means - sizes @ means / len(labels)) ** 2 / len(labels)

        def whitened(view: slice) -> Array:
            own = patches.levels[0][:, view]
            rest = own - np.take(means[:, view], labels, axis=0)
            within = (rest.T @ rest).astype(np.float64) / len(own)
            within += 1e-4 * np.diag(np.diag(within) + between[view])
            return own @ (whitener(within, constants.SHRINKAGE) / np.sqrt(len(views))).astype(np.float32)

        parts = thread_map(whitened, views)
        return cls(np.hstack(parts), patches.graph, max(part.shape[1] for part in parts))

    def distance(self, between: Array, n_a: int, n_b: int) -> float:
        """The squared length of the difference `between` the means of two sets, less what their sizes explain."""
        return float(between @ between - self.width * (1 / n_a + 1 / n_b))

    def typical_distance(self, labels: Array) -> float:
        """The median squared distance from a set to the nearest other."""
        means = group_sums(self.values, labels, labels.max() + 1) / np.bincount(labels)[:, None]
        distances = squareform(pdist(means, "sqeuclidean")) + np.diag(np.full(len(means), np.inf))
        return float(np.median(distances.min(axis=1)))

    def surroundings(self, labels: Array) -> Array:
        """For each set, the mean of its spots' neighbours.

        A spot's own values went into its label, so the sets' own means would differ by chance and by cell type too.
        """
        sizes = np.bincount(labels)
        return group_sums(neighbour_means(self.values, self.graph), labels, len(sizes)) / sizes[:, None]
