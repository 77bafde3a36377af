"""The paper's kernels: the Isolation Kernel, and the Gaussian distributional kernel by Nyström's feature map."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.distance import cdist

from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.kernels import _loops
from hkc.core.kernels.base import Kernel
from hkc.core.kernels.features import DenseFeatures, PartitionFeatures
from hkc.core.kernels.mixture import best_cells

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.graph import Graph


_SCORES_PER_BLOCK = 2**20
_BLOCKS_PER_TASK = 8


class Space:
    """WL levels side by side, placed so that Euclidean distance ranks as the metric does.

    ``"cosine"`` scales each column to [0, 1] first, as the method's authors do.
    """

    def __init__(self, levels: dict[int, Array], metric: str) -> None:
        points = np.hstack(list(levels.values()))
        self.cosine = metric == "cosine"
        self.low = points.min(axis=0)
        span = points.max(axis=0) - self.low
        self.span = np.where(span > 0, span, 1)

    def __call__(self, levels: dict[int, Array], rows: Array | slice = slice(None)) -> Array:
        """The given rows as points."""
        parts = [level[rows] for level in levels.values()]
        points = parts[0] if len(parts) == 1 else np.hstack(parts)
        if not self.cosine:
            return points
        points = (points - self.low) / self.span
        return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-12)


class IsolationKernel(Kernel):
    """`t` partitions, each around `psi` points drawn at random."""

    def __init__(self, psi: int, t: int, *, spheres: bool, n_hops: int = 0, metric: str = "euclidean") -> None:
        self.psi, self.t, self.spheres, self.metric = psi, t, spheres, metric
        self.levels = tuple(range(n_hops + 1))

    def fit(self, levels: dict[int, Array], graph: Graph, rng: np.random.Generator) -> None:
        """Draw the centres and measure their radii."""
        self.space = Space(levels, self.metric)
        points = self.space(levels)
        self.centres = np.stack([points[rng.choice(len(points), self.psi, replace=False)] for _ in range(self.t)])
        # Nearest is highest x·c − |c|²/2. Centring keeps that exact enough in float32.
        self.origin = points.mean(axis=0)
        centred = self.centres - self.origin
        self.weights = np.ascontiguousarray(centred.transpose(2, 1, 0)).reshape(points.shape[1], -1)
        self.bias = np.ascontiguousarray(-0.5 * (centred**2).sum(axis=2).T)
        self.half_radii = np.empty_like(self.bias)
        for j, centres in enumerate(self.centres):
            squared = cdist(centres, centres, "sqeuclidean")
            # Duplicates act as one centre, whose sphere reaches the nearest distinct one.
            self.bias[np.tril(squared == 0, -1).any(axis=1), j] = -np.inf
            self.half_radii[:, j] = np.where(squared > 0, squared, np.inf).min(axis=1) / 2

    def transform(self, levels: dict[int, Array], graph: Graph) -> PartitionFeatures:
        """Find each point's nearest centre in each partition, by blocked matrix products."""
        cells: Array = np.empty((len(graph), self.t), PartitionFeatures.dtype(self.psi))
        size = max(16, _SCORES_PER_BLOCK // (self.psi * self.t))

        def map_rows(rows: slice) -> None:
            points = self.space(levels, rows) - self.origin
            half_norms = 0.5 * np.einsum("ij,ij->i", points, points)
            scores = np.empty((size, self.psi * self.t), np.float32)
            for block in blocks(len(points), size):
                m, out = block.stop - block.start, cells[rows][block]
                np.matmul(points[block], self.weights, out=scores[:m])
                out[:], best = best_cells(scores[:m].reshape(m, self.psi, self.t), self.bias)
                if self.spheres:
                    _loops.flag_outside(out, best, half_norms[block], self.half_radii)

        thread_map(map_rows, blocks(len(cells), size * _BLOCKS_PER_TASK))
        return PartitionFeatures(cells, self.psi)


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
