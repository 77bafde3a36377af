"""The default's steps in order, as `docs/method.md` tells them."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hkc.core import constants
from hkc.core.clustering.labels import compact
from hkc.core.clustering.model import Model
from hkc.core.clustering.patches import Patches
from hkc.core.clustering.similarity import with_heights
from hkc.core.default.assignment import Classifier, Descent, reach, refill
from hkc.core.default.contrast import Contrast
from hkc.core.default.cores import grow_cores, seed_cores
from hkc.core.default.deepening import deepened
from hkc.core.default.division import divide, kinship
from hkc.core.default.halving import split_distinct
from hkc.core.default.levels import weigh_levels
from hkc.core.default.options import Options
from hkc.core.default.sample import find_missed
from hkc.core.kernels.base import FeatureMap
from hkc.core.kernels.fitted import FittedKernel
from hkc.core.kernels.scaling import Scaler
from hkc.core.space.autocorrelation import is_spatial
from hkc.core.space.graph import Graph
from hkc.core.space.tiling import make_tiling

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.kernels.features import PartitionFeatures
    from hkc.core.space.graph import Points


class Default(Options):
    """Learn the cores and their tree on a sample, then send every point down it."""

    def fit(self, points: Points) -> Model:
        if self.n_hops == 0:
            points = replace(points, graph=Graph.empty(len(points.graph)))
        # One stream a stage, so that resolved parameters passed back in give the same result.
        sample_rng, kernel_rng, core_rng = np.random.default_rng(self.random_state).spawn(3)
        graph, size = points.graph, max(constants.SAMPLE_SIZE, self.subset_size)
        drawn = graph.sample(size if len(graph) <= size else int(constants.RANDOM_SHARE * size), sample_rng)
        scaler = Scaler.fit(points.of(drawn), self.n_hops)
        tiling = make_tiling(points.values, graph, reach(scaler.n_hops))
        kernel = FittedKernel(self.psi, self.n_estimators, n_hops=scaler.n_hops, views=scaler.views)
        missed = find_missed(tiling, graph, scaler, drawn, sample_rng)
        patches = Patches.embed(points, np.concatenate([drawn, *missed]), scaler, kernel.levels)
        features, pooled = (
            kernel.fit_transform(patches.levels, patches.graph, kernel_rng),
            patches.levels[scaler.n_hops],
        )

        odd = np.split(np.arange(len(features)), np.cumsum([len(drawn), *map(len, missed)]))[1:-1]
        cores = self._cores(patches, features, scaler, odd, core_rng)
        contrast, sizes = Contrast.of(patches, cores, scaler.views), np.bincount(cores)
        means = features.means(cores, len(sizes))
        places = contrast.surroundings(cores)
        splits = divide(means @ means.T * kinship(places, sizes), places, sizes)
        tree, order = with_heights(splits, means @ means.T, sizes)
        cores = np.argsort(order).astype(np.int32)[cores]

        evidence = weigh_levels(tree, cores, features, pooled)
        if not _has_regions(patches, len(drawn), scaler):
            evidence |= {"information": 0 * evidence["score"], "score": -np.log(evidence["n_clusters"])}
        k = self.n_clusters or int(evidence["score"].argmax()) + 1

        # The further patches hold far more than their share of what is rare.
        priors = np.bincount(cores[: len(drawn)], minlength=len(sizes)) + 1
        rule = Classifier.fit(patches.levels, scaler.views, cores, priors)
        descent = Descent(scaler, tree, rule, [], k)
        assigned = descent.label_levels(patches.levels, rule(patches.levels, patches.graph))
        descent, leaves = deepened(
            descent, patches.levels, refill(assigned, tree, np.arange(len(cores)), cores).labels, contrast
        )
        tree = descent.tree
        return Model(
            params=replace(self, n_clusters=k, n_hops=scaler.n_hops).params,
            tree=tree,
            found=refill(descent.label(tiling), tree, patches.nodes, leaves),
            means=features.means(tree.cut(k).region[leaves], k),
            n_iter=constants.ROUNDS * self.refine,
            evidence=evidence,
            feature_map=FeatureMap(scaler, kernel),
            assign=descent,
        )

    def _cores(
        self, patches: Patches, features: PartitionFeatures, scaler: Scaler, odd: list[Array], rng: np.random.Generator
    ) -> Array:
        """`odd` has the rows of each patch that the random ones missed."""
        subset = features[np.sort(rng.permutation(len(features))[: self.subset_size])]
        cores = grow_cores(features, subset[seed_cores(subset, constants.N_CORES, rng)])
        if patches.graph.has_edges:
            contrast = Contrast.of(patches, cores, scaler.views)
            cores = split_distinct(
                contrast, cores, scaler.n_hops, constants.DISTINCT * contrast.typical_distance(cores), odd
            )
        for _ in range(constants.ROUNDS * self.refine):
            chances = Classifier.fit(patches.levels, scaler.views, cores)(patches.levels, patches.graph)
            # A core that wins a few scattered spots is no region, unless the cores are small anyway.
            won = np.bincount(chances.argmax(axis=1), minlength=chances.shape[1])
            cores = compact(chances[:, won >= min(constants.MIN_LEAF, np.median(won) / 2)].argmax(axis=1))
        return cores


def _has_regions(patches: Patches, n_random: int, scaler: Scaler) -> bool:
    """Whether the random patches show any spatial structure. Warns if not."""
    graph, own = patches.graph.subgraph(np.arange(n_random)), patches.levels[0][:n_random]
    if not graph.has_edges or is_spatial([own[:, view] for view in scaler.views], graph):
        return True
    warnings.warn(
        "Neighbouring spots are no more alike than distant ones, so the tissue shows no regions, and any that "
        "are asked for may be noise. Check that the positions belong to these rows, and the graph if you gave one.",
        stacklevel=2,
    )
    return False
