"""The default: one tree that does not depend on the number of regions asked for."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc._checks import MAX_CLUSTERS
from hkc.core.clustering.assign import Assigner
from hkc.core.clustering.classify import Classifier, Descent, refill
from hkc.core.clustering.contrast import Contrast
from hkc.core.clustering.cores import CORE_FINDERS, Search
from hkc.core.clustering.halving import MIN_LEAF, Deepened, deepen, split_distinct, typical_distance
from hkc.core.clustering.joining import join_leaves
from hkc.core.clustering.levels import coarse_counts, weigh_levels
from hkc.core.clustering.patches import ODD_PATCH_SIZE, RANDOM_SHARE, SAMPLE_SIZE, Patches, find_missed
from hkc.core.clustering.tree import with_heights
from hkc.core.kernels.fitted import FittedKernel, fitted_levels
from hkc.core.kernels.scaling import Scaler
from hkc.core.model.base import Model
from hkc.core.space.autocorrelation import is_spatial
from hkc.core.space.tiling import Tiling, make_tiling

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram
    from hkc.core.kernels.features import Features
    from hkc.core.options import Options
    from hkc.core.space.graph import Points

#: The tree has at least this many leaves, and twice as many as are reported, where the data allow.
MIN_LEAVES = 20
#: A leaf is halved if its halves are this far apart, as a share of the usual squared distance between leaves.
DISTINCT = 0.5
#: Leaves that are usually this far apart, in squared units of noise, are regions and not pieces of one.
APART = 2
#: Turns of assigning the larger sample to the leaves, and halving them.
ROUNDS = 2
#: The sample grows, up to a limit, until it holds about this many spots of each distinct leaf.
PER_LEAF, MAX_SAMPLE = 900, 60_000


def fit_all_levels(points: Points, options: Options) -> Model:
    """Learn the leaves and their tree on a sample, then send every point down it."""
    # One stream a stage, so that resolved parameters passed back in give the same result.
    sample_rng, kernel_rng, core_rng = np.random.default_rng(options.random_state).spawn(3)
    size = max(SAMPLE_SIZE, options.subset_size)
    drawn = points.graph.sample(size if len(points.graph) <= size else int(RANDOM_SHARE * size), sample_rng)
    scaler = Scaler.fit(points.of(drawn), options.n_hops)
    tiling = make_tiling(points.values, points.graph, Descent.reach(scaler.n_hops))
    patches = _embed(points, tiling, scaler, drawn, sample_rng)

    kernel = FittedKernel(options.psi, options.n_estimators, n_hops=scaler.n_hops, views=scaler.views)
    features = kernel.fit_transform(patches.levels, patches.graph, kernel_rng)
    assigner = Assigner(kernel, scaler, normalise=True, smoothing=min(scaler.n_hops, options.kind.score_smoothing))
    labels = _first_leaves(patches, features, assigner, options, core_rng)
    patches, labels = _add_distinct(points, patches, labels, scaler, sample_rng)
    if (n := len(features)) < len(labels):
        added = {h: level[n:] for h, level in patches.levels.items()}
        cells = kernel.transform(added, patches.graph.subgraph(np.arange(n, len(labels)))).cells
        features = replace(features, cells=np.vstack([features.cells, cells]))

    contrast = Contrast.of(patches, labels, scaler.views)
    splits = join_leaves(labels, coarse_counts(features, kernel.sizes, labels), contrast)
    joined = _numbered(Deepened(splits, labels), patches, features)
    evidence = weigh_levels(joined.tree, joined.labels, patches, coarse_counts(features, kernel.sizes, joined.labels))
    if not _has_regions(patches, len(drawn), scaler):
        evidence |= {"information": 0 * evidence["score"], "score": -np.log(evidence["n_clusters"])}
    k = options.n_clusters or int(evidence["score"].argmax()) + 1
    deeper = deepen(contrast, Deepened(splits, labels), scaler.n_hops, wanted=max(MIN_LEAVES, 2 * k), needed=k)
    tree, leaves = _numbered(deeper, patches, features)

    stages = [joined.labels] + [leaves] * (tree.n_leaves > joined.tree.n_leaves)
    descent = Descent(scaler, tree, [Classifier.fit(patches, stage, scaler) for stage in stages], k)
    found = refill(descent.label(tiling), tree, patches.nodes, leaves)
    options = replace(options, n_clusters=k, n_hops=scaler.n_hops)
    return Model(
        options,
        tree,
        found,
        features.means(tree.cut(k).region[leaves], k),
        int(options.refine),
        evidence,
        assigner,
        descent,
    )


def _embed(points: Points, tiling: Tiling, scaler: Scaler, drawn: Array, rng: np.random.Generator) -> Patches:
    """The WL levels of the random patches, followed by patches of what they miss."""
    levels = 0, *fitted_levels(scaler.n_hops)
    if len(drawn) == len(points.graph) or len(drawn) + ODD_PATCH_SIZE > SAMPLE_SIZE:
        return Patches.embed(points, drawn, scaler, levels)
    extra = find_missed(tiling, points.graph, scaler, drawn, rng)
    weights = np.r_[np.full(len(drawn), (len(points.graph) - extra.weights.sum()) / len(drawn)), extra.weights]
    return replace(Patches.embed(points, np.r_[drawn, extra.nodes], scaler, levels), weights=weights)


def _first_leaves(
    patches: Patches, features: Features, assigner: Assigner, options: Options, rng: np.random.Generator
) -> Array:
    """Cores by average linkage, grown by their mean maps."""
    n = len(patches.nodes)
    subset = np.sort(rng.permutation(n)[: options.subset_size])
    if (k := min(MIN_LEAVES, max(n // MIN_LEAF, 2), len(subset))) < 2:
        return np.zeros(n, np.int32)
    cores = CORE_FINDERS["linkage"](Search(features[subset], patches.levels[0][subset], k, None, options.rho, 0)).labels
    labels = _compact(assigner.label(features, patches.graph, features[subset].means(cores, cores.max() + 1))[0])
    if options.refine:
        labels = _compact(assigner.label(features, patches.graph, features.means(labels, labels.max() + 1))[0])
    return labels


def _add_distinct(
    points: Points, patches: Patches, labels: Array, scaler: Scaler, rng: np.random.Generator
) -> tuple[Patches, Array]:
    """Part what is about as distinct within a leaf as the leaves are from each other.

    An organ with many regions shows itself here. It gets a larger sample, which begins with the first.
    """
    if not patches.graph.has_edges:
        return patches, labels
    contrast = Contrast.of(patches, labels, scaler.views)
    least = DISTINCT * (typical := typical_distance(contrast, labels))
    labels = split_distinct(contrast, labels, scaler.n_hops, least, MAX_CLUSTERS)
    size = min(PER_LEAF * (labels.max() + 1), MAX_SAMPLE, len(points.graph))
    if labels.max() + 1 < (MIN_LEAVES + 1 if typical > APART else 1.5 * MIN_LEAVES) or size < 1.5 * len(labels):
        return patches, labels
    classifier, more = Classifier.fit(patches, labels, scaler, sharp=False), points.graph.sample(size, rng)
    patches = patches.extended(points, more[~np.isin(more, patches.nodes)], scaler)
    for _ in range(ROUNDS):
        labels = _compact(classifier.scores(patches.levels, patches.graph).argmax(axis=1))
        contrast = Contrast.of(patches, labels, scaler.views)
        labels = split_distinct(contrast, labels, scaler.n_hops, least / 2, MAX_CLUSTERS)
        classifier = Classifier.fit(patches, labels, scaler, sharp=False)
    return patches, _compact(classifier.scores(patches.levels, patches.graph).argmax(axis=1))


def _compact(labels: Array) -> Array:
    """Number the labels that are in use from 0."""
    return (np.cumsum(np.bincount(labels) > 0, dtype=np.int32) - 1)[labels]


class _Tree(NamedTuple):
    tree: Dendrogram
    labels: Array


def _numbered(grown: Deepened, patches: Patches, features: Features) -> _Tree:
    """Give the splits their heights, and number the leaves from left to right."""
    means = features.means(grown.labels, len(grown.splits) + 1)
    tree, order = with_heights(grown.splits, means @ means.T, np.bincount(grown.labels, patches.weights))
    return _Tree(tree, np.argsort(order).astype(np.int32)[grown.labels])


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
