"""The core clusters: k-means on the feature maps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core import constants
from hkc.core.clustering.model import compact

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.kernels.features import PartitionFeatures


def seed_cores(features: PartitionFeatures, k: int, rng: np.random.Generator) -> Array:
    """The rows of up to `k` distinct points, by greedy k-means++."""
    cells, distances, seeds = features.cells, np.ones(len(features)), list[int]()
    while len(seeds) < k and distances.any():
        drawn = rng.choice(len(cells), constants.SEED_DRAWS, p=distances / distances.sum())
        options = np.minimum(distances, (cells[drawn, None] != cells).mean(axis=2))
        seeds.append(drawn[best := options.sum(axis=1).argmin()])
        distances = options[best]
    return np.array(seeds)


def grow_cores(features: PartitionFeatures, seeds: PartitionFeatures) -> Array:
    """Each point's core, after Lloyd's steps from the `seeds`."""
    means = seeds.means(np.arange(len(seeds)), len(seeds))
    for _ in range(constants.LLOYD_STEPS):
        labels = compact((2 * features.scores(means) - (means**2).sum(axis=1, dtype=np.float32)).argmax(axis=1))
        means = features.means(labels, labels.max() + 1)
    return labels
