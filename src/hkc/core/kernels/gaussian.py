"""The Gaussian distributional kernel (GDK), through Nyström's finite feature map."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.kernels.base import Kernel
from hkc.core.kernels.features import DenseFeatures
from hkc.core.kernels.isolation import Space

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.graph import Graph


class GaussianKernel(Kernel):
    """``exp(-d² / 2σ²)`` on `t` landmarks.

    σ is the mean distance from a point to the nearest of `psi` random points, so that `psi`
    sets the sharpness as it does for the Isolation Kernel.
    """

    def __init__(self, psi: int, t: int, *, n_hops: int = 0, metric: str = "euclidean") -> None:
        self.psi, self.t, self.metric = psi, t, metric
        self.levels = tuple(range(n_hops + 1))

    def fit(self, levels: dict[int, Array], graph: Graph, rng: np.random.Generator) -> None:
        """Set the bandwidth and draw the landmarks."""
        from sklearn.kernel_approximation import Nystroem  # slow to import, and not the default
        from sklearn.metrics.pairwise import euclidean_distances

        self.space = Space(levels, self.metric)
        points = self.space(levels).astype(np.float64)
        draws = [points[rng.choice(len(points), self.psi, replace=False)] for _ in range(10)]
        self.sigma = np.mean([euclidean_distances(points, drawn).min(axis=1) for drawn in draws]) or 1.0
        seed = int(rng.integers(2**31))
        self.map = Nystroem(gamma=0.5 / self.sigma**2, n_components=min(self.t, len(points)), random_state=seed)
        self.map.fit(points)

    def transform(self, levels: dict[int, Array], graph: Graph) -> DenseFeatures:
        """Map points."""

        def map_rows(rows: slice) -> Array:
            return self.map.transform(self.space(levels, rows).astype(np.float64)).astype(np.float32)

        return DenseFeatures(np.vstack(thread_map(map_rows, blocks(len(graph), 4096))))
