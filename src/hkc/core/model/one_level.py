"""H-KC as published: as many cores as regions, and a tree over those."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.clustering.assign import Assigner, Labelled, assign, restore_empty
from hkc.core.clustering.cores import Search, find_cores
from hkc.core.clustering.patches import SAMPLE_SIZE, Patches
from hkc.core.clustering.tree import TREE_METHODS, order_splits
from hkc.core.compute.arrays import take_rows
from hkc.core.kernels.base import KernelSettings
from hkc.core.kernels.features import set_sizes
from hkc.core.kernels.scaling import Centring, Scaler
from hkc.core.model.base import Model
from hkc.core.space.tiling import make_tiling

if TYPE_CHECKING:
    from hkc.core.options import Options
    from hkc.core.space.graph import Points


def fit_one_level(points: Points, options: Options) -> Model:
    """Find the cores in a subset, assign all points, and build the tree from the top."""
    kind, graph, k = options.kind, points.graph, options.n_clusters
    # One stream a stage, so that resolved parameters passed back in give the same result.
    sample_rng, _, kernel_rng, core_rng = np.random.default_rng(options.random_state).spawn(4)
    sample = graph.sample(max(SAMPLE_SIZE, options.subset_size, min(600 * (k or 0), 50_000)), sample_rng)
    scaler = Scaler.fit(points.of(sample), options.n_hops) if kind.scaled else None
    prepare = scaler or Centring.fit(take_rows(points.values, sample))
    n_hops, psi = scaler.n_hops if scaler else (options.n_hops or 0) * graph.has_edges, options.psi or max(k or 0, 2)
    kernel = kind.make(
        KernelSettings(psi, options.n_estimators, n_hops, options.metric, scaler.views if scaler else [])
    )
    assigner = Assigner(kernel, prepare, kind.normalise, min(n_hops, kind.score_smoothing))
    patches = Patches.embed(points, sample, prepare, kernel.levels)

    features = kernel.fit_transform(patches.levels, patches.graph, kernel_rng)
    subset = np.sort(core_rng.permutation(len(sample))[: options.subset_size])
    features, levels = features[subset], {h: level[subset] for h, level in patches.levels.items()}
    search = Search(
        features, np.hstack(list(levels.values())), k, options.tau, options.rho, int(core_rng.integers(2**31))
    )
    cores = find_cores(search, options.core_method)
    k = int(cores.labels.max()) + 1

    assigned = assign(
        make_tiling(points.values, graph, assigner.depth),
        assigner,
        features.means(cores.labels, k),
        refine=options.refine,
    )
    labels, confidence = restore_empty(Labelled(assigned.labels, assigned.confidence), sample[subset], cores.labels)
    means = kernel.for_tree(levels, features, core_rng).means(cores.labels, k)
    splits = TREE_METHODS[options.tree_method](means @ means.T, set_sizes(cores.labels, k), kind.anchors)
    tree, order = order_splits(splits, means @ means.T, set_sizes(labels, k))
    options = replace(options, n_clusters=k, n_hops=n_hops, psi=psi, tau=cores.tau)
    found = Labelled(np.argsort(order).astype(np.int32)[labels], confidence)
    return Model(options, tree, found, assigned.means[order], assigned.n_iter, None, assigner)
