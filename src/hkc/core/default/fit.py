"""The default's options, and its steps in the order of `docs/method.md`."""

from __future__ import annotations

import warnings
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hkc import _checks as checks
from hkc.core import constants
from hkc.core.clustering.dendrogram import with_heights
from hkc.core.clustering.model import Model, Request, check_size, compact
from hkc.core.default.assignment import Classifier, Descent, refill
from hkc.core.default.cores import Contrast, grow_cores, seed_cores, split_distinct
from hkc.core.default.division import deepened, divide, kinship
from hkc.core.default.levels import weigh_levels
from hkc.core.default.sample import find_missed
from hkc.core.expression.recipe import VIEWS
from hkc.core.kernels.base import FeatureMap
from hkc.core.kernels.fitted import FittedKernel, reach
from hkc.core.kernels.scaling import Scaler
from hkc.core.space.autocorrelation import is_spatial
from hkc.core.space.graph import Graph
from hkc.core.space.tiles import Subgraph
from hkc.core.space.tiling import make_tiling

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.expression.recipe import Components
    from hkc.core.kernels.features import PartitionFeatures
    from hkc.core.space.graph import Points


@dataclass(frozen=True)
class Options:
    """Checked options. None marks what the data must still decide."""

    n_clusters: int | None
    n_hops: int | None
    #: None takes all sizes.
    psi: int | None
    n_estimators: int
    subset_size: int
    refine: bool
    random_state: int

    @classmethod
    def of(cls, request: Request, n: int) -> Self:
        """Check the options for `n` points."""
        k = request.checked_k(n)
        # Stored parameters list the sizes, and can be passed back in.
        psi = None if np.array_equal(request.psi, constants.SCALES) else request.integer("psi", 2, checks.MAX_CLUSTERS)
        check_size(n, k, psi, t := request.integer("n_estimators", 1, checks.MAX_ESTIMATORS, constants.N_PARTITIONS))
        subset_size = request.integer("subset_size", 2, checks.MAX_PAIRWISE_SUBSET, constants.SUBSET_SIZE)
        n_hops, seed = request.integer("n_hops", 0, checks.MAX_HOPS), checks.resolve_seed(request.random_state)
        return cls(k, n_hops, psi, t, int(np.clip(n, 2, subset_size)), bool(request.refine), seed)

    @property
    def params(self) -> dict[str, Any]:
        """With the values of the other options that choose this method."""
        others = {name: getattr(Request, name) for name in ("kernel", "rho", "metric", "tree_method")}
        return others | asdict(self) | {"core_method": "linkage", "psi": self.psi or list(constants.SCALES)}

    @property
    def directed(self) -> bool:
        return False

    @property
    def components(self) -> Components:
        return VIEWS

    @property
    def ignores(self) -> tuple[str, ...]:
        return ("rho",)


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
        sample = Subgraph.embed(points, np.concatenate([drawn, *missed]), scaler, kernel.levels)
        features = kernel.fit_transform(sample.levels, sample.graph, kernel_rng)

        odd = np.split(np.arange(len(features)), np.cumsum([len(drawn), *map(len, missed)]))[1:-1]
        cores = self._cores(sample, features, scaler, odd, core_rng)
        contrast, sizes = Contrast.of(sample, cores, scaler.views), np.bincount(cores)
        means = features.means(cores, len(sizes))
        places = contrast.surroundings(cores)
        splits = divide(means @ means.T * kinship(places, sizes), places, sizes)
        tree, order = with_heights(splits, means @ means.T, sizes)
        cores = np.argsort(order).astype(np.int32)[cores]

        evidence = weigh_levels(tree, cores, features, sample)
        if not _has_regions(sample, len(drawn), scaler):
            evidence |= {"information": 0 * evidence["score"], "score": 1 / evidence["n_clusters"]}
        k = self.n_clusters or int(evidence["score"].argmax()) + 1

        # The further blobs hold far more than their share of what is rare.
        priors = np.bincount(cores[: len(drawn)], minlength=len(sizes)) + 1
        rule = Classifier.fit(sample.levels, scaler.views, cores, priors)
        descent = Descent(scaler, tree, rule, [], k)
        assigned = descent.label_levels(sample.levels, rule(sample.levels, sample.graph))
        descent, leaves = deepened(
            descent, sample.levels, refill(assigned, tree, np.arange(len(cores)), cores).labels, contrast
        )
        tree = descent.tree
        return Model(
            params=replace(self, n_clusters=k, n_hops=scaler.n_hops).params,
            tree=tree,
            found=refill(descent.label(tiling), tree, sample.nodes, leaves),
            means=features.means(tree.cut(k).region[leaves], k),
            n_iter=constants.ROUNDS * self.refine,
            evidence=evidence,
            feature_map=FeatureMap(scaler, kernel),
            assign=descent,
        )

    def _cores(
        self, sample: Subgraph, features: PartitionFeatures, scaler: Scaler, odd: list[Array], rng: np.random.Generator
    ) -> Array:
        """`odd` has the rows of each blob that the random ones missed."""
        subset = features[np.sort(rng.permutation(len(features))[: self.subset_size])]
        cores = grow_cores(features, subset[seed_cores(subset, constants.N_CORES, rng)])
        if sample.graph.has_edges:
            contrast = Contrast.of(sample, cores, scaler.views)
            cores = split_distinct(
                contrast, cores, scaler.n_hops, constants.DISTINCT * contrast.typical_distance(cores), odd
            )
        for _ in range(constants.ROUNDS * self.refine):
            probabilities = Classifier.fit(sample.levels, scaler.views, cores)(sample.levels, sample.graph)
            # A core that wins a few scattered spots is no region, unless the cores are small anyway.
            won = np.bincount(probabilities.argmax(axis=1), minlength=probabilities.shape[1])
            cores = compact(probabilities[:, won >= min(constants.MIN_LEAF, np.median(won) / 2)].argmax(axis=1))
        return cores


def _has_regions(sample: Subgraph, n_random: int, scaler: Scaler) -> bool:
    """Whether the random blobs show any spatial structure. Warns if not."""
    graph, own = sample.graph.subgraph(np.arange(n_random)), sample.levels[0][:n_random]
    if not graph.has_edges or is_spatial([own[:, view] for view in scaler.views], graph):
        return True
    warnings.warn(
        "Neighbouring spots are no more alike than distant ones, so the tissue shows no regions, and any that "
        "are asked for may be noise. Check that the positions belong to these rows, and the graph if you gave one.",
        stacklevel=2,
    )
    return False
