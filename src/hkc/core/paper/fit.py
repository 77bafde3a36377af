"""The paper's steps in order."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.clustering.model import Labelled, Model, Request, restore_empty
from hkc.core.compute.arrays import take_rows
from hkc.core.default.fit import Default
from hkc.core.kernels.base import FeatureMap
from hkc.core.kernels.features import set_sizes
from hkc.core.kernels.fitted import FittedKernel
from hkc.core.kernels.published import IsolationKernel
from hkc.core.kernels.scaling import Centring, Scaler
from hkc.core.paper.assign import Assigner, assign
from hkc.core.paper.cores import SELF_COUNTING, Search, find_cores
from hkc.core.paper.options import PUBLISHED, Options
from hkc.core.paper.tree import TREE_METHODS, order_splits
from hkc.core.space.graph import Graph, Points
from hkc.core.space.tiles import Subgraph
from hkc.core.space.tiling import make_tiling

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.kernels.features import Features

#: Spots in which the kernel is fitted: the least, for each cluster, and the most.
_SAMPLE = 12_288, 600, 50_000


class Paper(Options):
    """Find the cores in a subset, assign all points, and build the tree from the top."""

    def fit(self, points: Points) -> Model:
        if self.n_hops == 0:
            points = replace(points, graph=Graph.empty(len(points.graph)))
        counts = self.core_method in SELF_COUNTING
        if self.n_clusters is not None or (counts and self.psi is not None):
            return _fit(points, self)
        # The default's tree supplies the number of regions, or the size of the partitions.
        request = Request(n_hops="auto" if self.n_hops is None else self.n_hops, random_state=self.random_state)
        k = (counted := Default.of(request, len(points.graph)).fit(points)).level.tree.n_leaves
        options = replace(self, n_clusters=None if counts else k, psi=self.psi or max(k, 2))
        return replace(_fit(points, options), evidence=counted.evidence)


def _fit(points: Points, options: Options) -> Model:
    graph, k = points.graph, options.n_clusters
    # One stream a stage, so that resolved parameters passed back in give the same result.
    sample_rng, _, kernel_rng, core_rng = np.random.default_rng(options.random_state).spawn(4)
    sample = graph.sample(max(_SAMPLE[0], options.subset_size, min(_SAMPLE[1] * (k or 0), _SAMPLE[2])), sample_rng)
    assigner = _assigner(points, sample, options, psi := options.psi or max(k or 0, 2))
    kernel = assigner.feature_map.kernel
    subgraph = Subgraph.embed(points, sample, assigner.feature_map.prepare, kernel.levels)

    features = kernel.fit_transform(subgraph.levels, subgraph.graph, kernel_rng)
    subset = np.sort(core_rng.permutation(len(sample))[: options.subset_size])
    features, levels = features[subset], {h: level[subset] for h, level in subgraph.levels.items()}
    seed = int(core_rng.integers(2**31))
    cores = find_cores(
        Search(features, np.hstack(list(levels.values())), k, options.tau, options.rho, seed), options.core_method
    )
    k = int(cores.labels.max()) + 1

    tiling = make_tiling(points.values, graph, assigner.depth)
    assigned = assign(tiling, assigner, features.means(cores.labels, k), refine=options.refine)
    labels, confidence = restore_empty(Labelled(assigned.labels, assigned.confidence), sample[subset], cores.labels)
    anchors = "largest"
    if isinstance(kernel, FittedKernel):
        features, anchors = _coarse(levels[max(levels)][:, kernel.views[0]].copy(), core_rng), "best"
    means = features.means(cores.labels, k)
    splits = TREE_METHODS[options.tree_method](means @ means.T, set_sizes(cores.labels, k), anchors)
    tree, order = order_splits(splits, means @ means.T, set_sizes(labels, k))
    params = asdict(replace(options, n_clusters=k, n_hops=max(kernel.levels), psi=psi, tau=cores.tau))
    return Model(
        params={name: value for name, value in params.items() if value is not None},
        tree=tree,
        found=Labelled(np.argsort(order).astype(np.int32)[labels], confidence),
        means=assigned.means[order],
        n_iter=assigned.n_iter,
        evidence=None,
        feature_map=assigner.feature_map,
        assign=partial(assigner.assign, assigned.means[order]),
    )


def _assigner(points: Points, sample: Array, options: Options, psi: int) -> Assigner:
    """A published kernel keeps the published rules. Fitted partitions need a scaled embedding and normalised scores."""
    if options.kernel in PUBLISHED:
        n_hops = (options.n_hops or 0) * points.graph.has_edges
        kernel = PUBLISHED[options.kernel].make(psi, options.n_estimators, n_hops, options.metric)
        return Assigner(
            FeatureMap(Centring.fit(take_rows(points.values, sample)), kernel), normalise=False, smoothing=0
        )
    scaler = Scaler.fit(points.of(sample), options.n_hops)
    kernel = FittedKernel(psi, options.n_estimators, n_hops=scaler.n_hops, views=scaler.views)
    return Assigner(FeatureMap(scaler, kernel), normalise=True, smoothing=min(scaler.n_hops, 2))


def _coarse(points: Array, rng: np.random.Generator) -> Features:
    """Fitted cells part all regions about equally. Their kinship shows in two large, random cells."""
    kernel = IsolationKernel(min(2, len(points)), 400, spheres=False)
    return kernel.fit_transform({0: points}, Graph.empty(len(points)), rng)
