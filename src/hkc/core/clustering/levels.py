"""Choose the number of regions from the data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core.compute.parallel import thread_map
from hkc.core.kernels.fitted import FittedKernel, lane_dimensions, z_scored
from hkc.core.kernels.mixture import Moments, fit_mixtures, random_cells

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.graph import Graph

CANDIDATES = (2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16, 20)


def information(attributes: Array, cells: Array) -> Array:
    """For each partition, the nats a point by which its cells narrow a Gaussian of the attributes."""
    n, d = attributes.shape
    moments = Moments(attributes, np.full(cells.shape[1], d), cells.max() + 1).update(cells)
    ridge = 1e-3 * np.eye(d)
    gain = np.linalg.slogdet(moments.scatter / n + ridge)[1] - np.linalg.slogdet(moments.covariance() + ridge)[1]
    # As Akaike's correction: each further mean explains d / n by chance.
    return gain / 2 - ((moments.sizes > 0).sum(axis=1) - 1) * d / n


def weigh_region_counts(
    levels: dict[int, Array], graph: Graph, kernel: FittedKernel, rng: np.random.Generator
) -> dict[str, Array]:
    """The evidence for each number of regions; the highest ``score`` wins.

    The score is the information's height above the straight line from one region to the most,
    so it peaks where a further region starts to add less than the average one.
    """
    basis = kernel.scaled_bases(levels[0])[0].astype(np.float32)
    points = levels[kernel.fitted_levels[0]] @ basis
    own = levels[0] @ z_scored(basis, levels[0]).astype(np.float32)
    dimensions = lane_dimensions(basis.shape[1], 16)
    counts = [k for k in CANDIDATES if 2 * k <= len(points)]

    def explained(job: tuple[int, np.random.Generator]) -> float:
        start = random_cells(points, dimensions, np.full(len(dimensions), job[0]), job[1])
        moments = fit_mixtures(points, graph, dimensions, start, steps=12, smoothing=kernel.smoothing)
        return float(np.sort(information(own, moments.cells))[len(dimensions) // 2 :].mean())

    jobs = list(zip(counts, rng.spawn(len(counts)), strict=True))
    k, gain = np.array([1, *counts]), np.array([0, *thread_map(explained, jobs, "counting regions")])
    return {"n_clusters": k, "information": gain, "score": gain / max(gain.max(), 1e-9) - (k - 1) / max(k[-1] - 1, 1)}
