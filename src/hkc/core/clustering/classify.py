"""Assign new points to known clusters."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.clustering.assign import SAMPLE_SIZE, Assigner, Assignment, assign, sample_levels
from hkc.core.compute.arrays import take_rows
from hkc.core.kernels.fitted import FittedKernel, view_bases
from hkc.core.kernels.kinds import KERNELS
from hkc.core.space.tiling import make_tiling

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.graph import Points

_POINTS_PER_CLUSTER = 20


def classify(known: Points, labels: Array, new: Points, *, n_hops: int, rng: np.random.Generator) -> Assignment:
    """Fit partitions whose cells are the known clusters, and score the new points against their mean maps."""
    attributes, graph, views, kind = known.values, known.graph, known.views, KERNELS["fitted"]
    present, labels = np.unique(labels, return_inverse=True)
    extra = [rng.permutation(np.flatnonzero(labels == c))[:_POINTS_PER_CLUSTER] for c in range(len(present))]
    sample = np.union1d(graph.sample(2 * SAMPLE_SIZE, rng), np.concatenate(extra))
    points = take_rows(attributes, sample)
    origin = points.mean(axis=0)
    kernel = FittedKernel(len(present), kind.n_estimators, n_hops=n_hops, bases=view_bases(points - origin, views))
    assigner = Assigner(kernel, origin, normalise=True, smoothing=min(n_hops, kind.score_smoothing))
    levels = sample_levels(make_tiling(attributes, graph, assigner.depth), origin, kernel.levels, sample)
    patches = graph.subgraph(sample)
    kernel.fit(levels, patches, rng, labels[sample])
    means = kernel.transform(levels, patches).means(labels[sample], len(present))
    found = assign(make_tiling(new.values, new.graph, assigner.depth), assigner, means, refine=False)
    return replace(found, labels=present[found.labels])
