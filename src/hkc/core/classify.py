"""Assign new points to known clusters."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .assign import Assigner, Assignment, assign, sample_levels
from .estimator import SAMPLE_SIZE, SCORE_SMOOTHING
from .fitted import FittedKernel, view_bases
from .options import KERNELS
from .tiles import make_tiling, take_rows

if TYPE_CHECKING:
    from .._types import Array
    from .graph import Graph

_POINTS_PER_CLUSTER = 20


def classify(
    known: tuple[Any, Graph, Array],
    new: tuple[Any, Graph],
    *,
    views: list[list[int]] | None,
    n_hops: int,
    rng: np.random.Generator,
) -> Assignment:
    """Fit partitions whose cells are the known clusters, and score the new points against their mean maps."""
    attributes, graph, labels = known
    present, labels = np.unique(labels, return_inverse=True)
    extra = [rng.permutation(np.flatnonzero(labels == c))[:_POINTS_PER_CLUSTER] for c in range(len(present))]
    sample = np.union1d(graph.sample(2 * SAMPLE_SIZE, rng), np.concatenate(extra))
    points = take_rows(attributes, sample)
    origin = points.mean(axis=0)
    kernel = FittedKernel(len(present), KERNELS["fitted"][1], n_hops=n_hops, bases=view_bases(points - origin, views))
    assigner = Assigner(kernel, origin, normalise=True, smoothing=min(n_hops, SCORE_SMOOTHING))
    levels = sample_levels(make_tiling(attributes, graph, assigner.depth), origin, kernel.levels, sample)
    patches = graph.subgraph(sample)
    kernel.fit(levels, patches, rng, labels[sample])
    means = kernel.transform(levels, patches).means(labels[sample], len(present))
    found = assign(make_tiling(*new, assigner.depth), assigner, means, refine=False)
    return replace(found, labels=present[found.labels])
