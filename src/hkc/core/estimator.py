"""H-KC as a scikit-learn estimator."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from . import tree
from .assign import Assigner, assign, restore_empty, sample_levels
from .cores import CORE_FINDERS, SELF_COUNTING, Search, complete_cores
from .features import set_sizes
from .fitted import FittedKernel, view_bases
from .gaussian import GaussianKernel
from .graph import Graph
from .isolation import IsolationKernel
from .options import resolve_options
from .parallel import threads
from .select import choose_hops, weigh_region_counts
from .tiles import Tile, is_lazy, make_tiling, take_rows

if TYPE_CHECKING:
    from collections.abc import Sequence

    from .._types import Array, Matrix, Seed
    from .features import Features, Kernel
    from .options import Options

#: Kernels are fitted on this many points, or more where many clusters are wanted.
SAMPLE_SIZE = 12_288
SCORE_SMOOTHING = 2
TREE_PSI = 2


class HKC(ClusterMixin, BaseEstimator):
    """Divisive hierarchical clustering with a distributional kernel.

    Parameters
    ----------
    n_clusters
        Number of leaves. With None it is found from the data: by plain psKC or DBSCAN if
        they find the cores, else from the evidence in `evidence_`.
    kernel
        ``"fitted"`` partitions; the paper's Isolation Kernel with ``"spheres"`` or
        ``"voronoi"`` cells; or ``"gaussian"``. The last three follow the paper's rules for
        the tree and the assignment.
    n_hops
        Depth of the WL embedding, if `fit` is given a graph. ``"auto"`` reads it off the
        data for fitted partitions, and is 7 otherwise. 0 ignores the graph.
    psi
        Cells a partition. ``"auto"`` is the number of clusters for fitted partitions, 4 for
        Voronoi cells and 16 otherwise.
    tau
        Similarity at which K-psKC stops growing a core. ``"auto"`` scans it, without labels.
    rho
        Growth rate of K-psKC.
    n_estimators
        Partitions, or landmarks of the Gaussian kernel. ``"auto"`` is 96 fitted ones, else 200.
    subset_size
        Points in which the cores are sought. ``"auto"`` is 1,500, or 25 a cluster if more.
    metric
        ``"euclidean"``, or ``"cosine"`` after scaling each column to [0, 1]. Not for fitted
        partitions.
    core_method
        ``"pskc"``, ``"linkage"`` (average linkage on the kernel), ``"kmeans"``, ``"dbscan"``,
        or the last two under the kernel, ``"ik_kmeans"`` and ``"ik_dbscan"``. ``"auto"`` is
        ``"linkage"`` for fitted partitions unless `tau` is given, else ``"pskc"``.
    tree_method
        ``"divisive"`` or ``"agglomerative"``.
    refine
        Whether to recompute the clusters' mean maps and assign again.
    random_state
        Seed.
    n_jobs
        Threads; -1 for all cores. The result does not depend on it.

    Attributes
    ----------
    labels_ : numpy.ndarray
        Leaf of each point, numbered from left to right in the tree.
    confidence_ : numpy.ndarray
        Lead of each point's best cluster over the next, from 0 to 1.
    linkage_ : numpy.ndarray
        The tree over the leaves, as a SciPy linkage matrix.
    n_clusters_ : int
        Number of leaves.
    mean_maps_ : numpy.ndarray
        The mean maps that `predict` scores against, one row a leaf.
    evidence_ : dict or None
        ``n_clusters``, ``information`` and ``score`` of each candidate, if they were weighed.
    params_ : dict
        The parameters as resolved.
    n_iter_ : int
        Rounds of refinement.
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        kernel: str = "fitted",
        n_hops: int | str = "auto",
        psi: int | str = "auto",
        tau: float | str = "auto",
        rho: float = 0.1,
        n_estimators: int | str = "auto",
        subset_size: int | str = "auto",
        metric: str = "euclidean",
        core_method: str = "auto",
        tree_method: str = "divisive",
        refine: bool = True,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.kernel = kernel
        self.n_hops = n_hops
        self.psi = psi
        self.tau = tau
        self.rho = rho
        self.n_estimators = n_estimators
        self.subset_size = subset_size
        self.metric = metric
        self.core_method = core_method
        self.tree_method = tree_method
        self.refine = refine
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(
        self, X: Matrix, y: Any = None, *, graph: Matrix = None, views: Sequence[Sequence[int]] | None = None
    ) -> HKC:
        """Cluster the rows of `X`.

        Parameters
        ----------
        X
            Attributes, one row a point: a dense NumPy or Dask array.
        y
            Ignored.
        graph
            Adjacency matrix whose row ``v`` holds the weights of the neighbours of ``v``.
        views
            For fitted partitions: lists of columns, the most important first, that each
            describe the points in full. By default the principal components of `X`.
        """
        X, graph = self._checked(X, graph, reset=True)
        options = resolve_options(self.get_params(), len(graph))
        with threads(self.n_jobs):
            self._fit(X, Graph.empty(len(graph)) if options.n_hops == 0 else graph, views, options)
        self.params_ = {name: value for name, value in asdict(options).items() if value is not None}
        return self

    def predict(self, X: Matrix, *, graph: Matrix = None) -> Array:
        """Give each row of `X` to a leaf. A model fitted with a graph needs one here too."""
        X, graph = self._checked_new(X, graph)
        with threads(self.n_jobs):
            tiling = make_tiling(X, graph, self._assigner.depth)
            return assign(tiling, self._assigner, self.mean_maps_, refine=False).labels

    def feature_map(self, X: Matrix, *, graph: Matrix = None) -> Matrix:
        """The kernel's feature vectors as rows, for :mod:`hkc.metrics`; sparse unless Gaussian."""
        X, graph = self._checked_new(X, graph)
        with threads(self.n_jobs):
            return self._assigner.map_tile(Tile.whole(graph, self._assigner.depth), X)[0].to_matrix()

    def _checked_new(self, X: Matrix, graph: Matrix) -> tuple[Matrix, Graph]:
        check_is_fitted(self)
        if graph is None and self.params_["n_hops"]:
            raise ValueError("This model was fitted with a graph. Pass the graph of the new points as `graph`.")
        return self._checked(X, graph, reset=False)

    def _checked(self, X: Matrix, graph: Matrix, *, reset: bool) -> tuple[Matrix, Graph]:
        if is_lazy(X):
            validate_data(self, X[:1].compute(), reset=reset)
        else:
            X = validate_data(self, X, dtype=[np.float64, np.float32], order="C", reset=reset)
        return X, Graph.empty(X.shape[0]) if graph is None else Graph.from_matrix(graph, X.shape[0])

    def _fit(self, X: Matrix, graph: Graph, views: Sequence[Sequence[int]] | None, options: Options) -> None:
        # One stream a stage, so that resolved parameters passed back in give the same result.
        sample_rng, count_rng, kernel_rng, core_rng = np.random.default_rng(options.random_state).spawn(4)
        wanted = max(SAMPLE_SIZE, options.subset_size, min(600 * (options.n_clusters or 0), 50_000))
        sample = graph.sample(wanted, sample_rng)
        patches, attributes = graph.subgraph(sample), take_rows(X, sample)
        origin = attributes.mean(axis=0, dtype=np.float64).astype(attributes.dtype)
        attributes = (attributes - origin).astype(np.float32)

        fitted = options.kernel == "fitted"
        counts_itself = options.core_method in SELF_COUNTING
        weighs = options.n_clusters is None and (not counts_itself or (fitted and options.psi is None))
        bases = view_bases(attributes, views) if fitted or weighs else []
        if options.n_hops is None or not graph.has_edges:
            options.n_hops = choose_hops(attributes, patches, bases)
        kernel = _make_kernel(options, bases)
        smoothing = min(options.n_hops, SCORE_SMOOTHING) if fitted else 0
        self._assigner = Assigner(kernel, origin, normalise=fitted, smoothing=smoothing)
        tiling = make_tiling(X, graph, self._assigner.depth)
        levels = sample_levels(tiling, origin, kernel.levels, sample)

        self.evidence_ = None
        if weighs:
            probe = FittedKernel(2, 1, n_hops=options.n_hops, bases=bases)
            self.evidence_ = weigh_region_counts(levels, patches, probe, count_rng)
            count = int(self.evidence_["n_clusters"][self.evidence_["score"].argmax()])
            options.n_clusters = None if counts_itself else count
            options.psi = options.psi or max(count, 2)
        if isinstance(kernel, FittedKernel):
            kernel.psi = options.psi = options.psi or max(options.n_clusters or 0, 2)
        kernel.fit(levels, patches, kernel_rng)

        subset = np.sort(core_rng.permutation(len(sample))[: options.subset_size])
        features = kernel.transform(levels, patches)[subset]
        cores = _find_cores(features, np.hstack([level[subset] for level in levels.values()]), options, core_rng)
        k = options.n_clusters = int(cores.max()) + 1

        result = assign(tiling, self._assigner, features.means(cores, k), refine=options.refine)
        restore_empty(result, sample[subset], cores)
        if isinstance(kernel, FittedKernel):
            features = _tree_features({h: level[subset] for h, level in levels.items()}, kernel, core_rng)
        dendrogram, order = _build_tree(features.means(cores, k), cores, result.labels, options)
        self.labels_ = np.argsort(order).astype(np.int32)[result.labels]
        self.confidence_, self.mean_maps_, self.n_iter_ = result.confidence, result.means[order], result.n_iter
        self.linkage_, self.n_clusters_ = dendrogram.to_linkage(), k


def _make_kernel(options: Options, bases: list[Array]) -> Kernel:
    psi, t, n_hops = options.psi or 2, options.n_estimators, options.n_hops or 0
    if options.kernel == "fitted":
        return FittedKernel(psi, t, n_hops=n_hops, bases=bases)
    if options.kernel == "gaussian":
        return GaussianKernel(psi, t, n_hops=n_hops, metric=options.metric)
    return IsolationKernel(psi, t, spheres=options.kernel == "spheres", n_hops=n_hops, metric=options.metric)


def _find_cores(features: Features, points: Array, options: Options, rng: np.random.Generator) -> Array:
    seed = int(rng.integers(2**31))
    if options.n_clusters == 1 or len(points) == 1:
        return np.zeros(len(points), np.int32)
    search = Search(features, points, options.n_clusters, options.tau, options.rho, seed)
    cores = CORE_FINDERS[options.core_method](search)
    options.tau = cores.tau
    return complete_cores(cores.labels, points, options.n_clusters or 1)


def _tree_features(levels: dict[int, Array], kernel: FittedKernel, rng: np.random.Generator) -> Features:
    """Fitted cells part all regions about equally. Their kinship shows in a few, large, random cells."""
    points = {0: levels[max(levels)] @ kernel.bases[0].astype(np.float32)}
    graph = Graph.empty(len(points[0]))
    coarse = IsolationKernel(min(TREE_PSI, len(graph)), 400, spheres=False)
    coarse.fit(points, graph, rng)
    return coarse.transform(points, graph)


def _build_tree(means: Array, cores: Array, labels: Array, options: Options) -> tuple[tree.Dendrogram, Array]:
    k, kernel = len(means), means @ means.T
    if options.tree_method == "agglomerative":
        splits = tree.agglomerative(kernel)
    else:
        rule = tree.by_best_anchors if options.kernel == "fitted" else tree.by_largest_anchors
        splits = tree.divisive(kernel, set_sizes(cores, k), rule)
    return tree.rank_splits(splits, kernel, set_sizes(labels, k))
