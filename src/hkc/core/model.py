"""H-KC itself: embedding, kernel, cores, assignment, tree."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc.core.clustering.assign import SAMPLE_SIZE, Assigner, assign, restore_empty, sample_levels
from hkc.core.clustering.cores import SELF_COUNTING, Search, find_cores
from hkc.core.clustering.levels import weigh_region_counts
from hkc.core.clustering.tree import TREE_METHODS, order_splits
from hkc.core.compute.arrays import take_rows
from hkc.core.kernels.base import KernelSettings
from hkc.core.kernels.features import set_sizes
from hkc.core.kernels.fitted import FittedKernel, view_bases
from hkc.core.kernels.hops import choose_hops
from hkc.core.space.graph import Graph, Points
from hkc.core.space.tiling import make_tiling

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram
    from hkc.core.options import Options


@dataclass(frozen=True)
class Model:
    """The regions of some points, their tree, and the way to assign others. See :class:`hkc.HKC`."""

    options: Options
    assigner: Assigner
    tree: Dendrogram
    labels: Array
    confidence: Array
    means: Array
    n_iter: int
    evidence: dict[str, Array] | None

    @property
    def params(self) -> dict[str, Any]:
        """The options as resolved."""
        return {name: value for name, value in asdict(self.options).items() if value is not None}


def fit_model(points: Points, options: Options) -> Model:
    """Cluster `points`."""
    kind, graph = options.kind, Graph.empty(len(points.graph)) if options.n_hops == 0 else points.graph
    # One stream a stage, so that resolved parameters passed back in give the same result.
    sample_rng, count_rng, kernel_rng, core_rng = np.random.default_rng(options.random_state).spawn(4)
    wanted = max(SAMPLE_SIZE, options.subset_size, min(600 * (options.n_clusters or 0), 50_000))
    sample = graph.sample(wanted, sample_rng)
    patches, attributes = graph.subgraph(sample), take_rows(points.values, sample)
    origin = attributes.mean(axis=0, dtype=np.float64).astype(attributes.dtype)
    attributes = (attributes - origin).astype(np.float32)

    bases = view_bases(attributes, points.views)
    n_hops = (
        choose_hops(attributes, patches, bases) if options.n_hops is None or not graph.has_edges else options.n_hops
    )

    def make_assigner(psi: int) -> Assigner:
        kernel = kind.make(KernelSettings(psi, options.n_estimators, n_hops, options.metric, bases))
        return Assigner(kernel, origin, kind.normalise, min(n_hops, kind.score_smoothing))

    reach = make_assigner(2)
    tiling = make_tiling(points.values, graph, reach.depth)
    levels = sample_levels(tiling, origin, reach.kernel.levels, sample)

    evidence, k, counts_itself = None, options.n_clusters, options.core_method in SELF_COUNTING
    if k is None and (not counts_itself or options.psi is None):
        evidence = weigh_region_counts(levels, patches, FittedKernel(2, 1, n_hops=n_hops, bases=bases), count_rng)
        k = int(evidence["n_clusters"][evidence["score"].argmax()])
    assigner = make_assigner(psi := options.psi or max(k or 0, 2))
    assigner.kernel.fit(levels, patches, kernel_rng)

    subset = np.sort(core_rng.permutation(len(sample))[: options.subset_size])
    features = assigner.kernel.transform(levels, patches)[subset]
    levels = {h: level[subset] for h, level in levels.items()}
    k, seed = options.n_clusters if counts_itself else k, int(core_rng.integers(2**31))
    cores = find_cores(
        Search(features, np.hstack(list(levels.values())), k, options.tau, options.rho, seed), options.core_method
    )
    k = int(cores.labels.max()) + 1

    found = assign(tiling, assigner, features.means(cores.labels, k), refine=options.refine)
    found = restore_empty(found, sample[subset], cores.labels)
    means = assigner.kernel.for_tree(levels, features, core_rng).means(cores.labels, k)
    splits = TREE_METHODS[options.tree_method](means @ means.T, set_sizes(cores.labels, k), kind.anchors)
    tree, order = order_splits(splits, means @ means.T, set_sizes(found.labels, k))
    options = replace(options, n_clusters=k, n_hops=n_hops, psi=psi, tau=cores.tau)
    labels = np.argsort(order).astype(np.int32)[found.labels]
    return Model(options, assigner, tree, labels, found.confidence, found.means[order], found.n_iter, evidence)
