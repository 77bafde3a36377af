"""Find core clusters in a subset. A finder returns one label a point, -1 for noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist, squareform
from threadpoolctl import threadpool_limits

from hkc._checks import MAX_CLUSTERS
from hkc.core.compute.parallel import thread_map
from hkc.core.kernels.features import set_sizes

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc._types import Array
    from hkc.core.kernels.features import Features

#: Smaller groups are noise, not cores, as long as enough larger ones exist.
MIN_CORE_SHARE = 0.01


@dataclass(frozen=True)
class Search:
    """What a core finder is given."""

    features: Features
    points: Array
    k: int | None
    tau: float | None
    rho: float
    seed: int


@dataclass(frozen=True)
class Cores:
    """What a core finder returns: labels, and the τ that it used, if any."""

    labels: Array
    tau: float | None = None


def k_pskc(features: Features, k: int | None, tau: float, rho: float) -> Array:
    """K-psKC: grow up to `k` cores, one after the other. Without `k` it is plain psKC."""
    labels = np.full(len(features), -1, np.int32)
    for core in range(k or MAX_CLUSTERS):
        rest = np.flatnonzero(labels < 0)
        members = _grow_core(features[rest], tau, rho) if len(rest) > 1 else None
        if members is None:
            break
        labels[rest[members]] = core
    return labels


def _grow_core(features: Features, tau: float, rho: float) -> Array | None:
    members = np.zeros(len(features), bool)
    members[features.similarity_to(~members).argmax()] = True
    to_seed = np.where(members, -np.inf, features.similarity_to(members))
    members[to_seed.argmax()] = True
    gamma = (1 - rho) * float(to_seed.max())
    if gamma <= tau:
        return None
    similarity = features.similarity_to(members)
    while gamma > tau:
        grown = similarity > gamma
        # A step that would empty the core is skipped: the next, lower threshold may not.
        if grown.any() and not np.array_equal(grown, members):
            members, similarity = grown, features.similarity_to(grown)
        gamma *= 1 - rho
    return members


def agreement(features: Features, cores: Array) -> float:
    """How well the clusters that grow from `cores` match the kernel: Rand's index, adjusted for chance."""
    k = cores.max() + 1
    labels = features.scores(features.means(cores, k)).argmax(axis=1)
    sums = features.sums(labels, k) / len(labels)
    together = ((set_sizes(labels, k) / len(labels)) ** 2).sum()
    mean_kernel = (sums.sum(axis=0) ** 2).sum()
    chance = together * mean_kernel
    return float(((sums**2).sum() - chance) / max((together + mean_kernel) / 2 - chance, 1e-12))


def _best(search: Search, candidates: list[Cores]) -> Cores:
    """The candidate that comes closest to k cores, then agrees best with the kernel."""

    def merit(cores: Cores) -> tuple[int, float]:
        found = int(cores.labels.max()) + 1
        return (found if search.k else 0, agreement(search.features, cores.labels) if found else -np.inf)

    return max(candidates, key=merit)


def _largest(labels: Array, k: int | None) -> Array:
    """Keep the `k` largest groups, numbered by falling size; the rest is noise."""
    sizes = set_sizes(labels, labels.max() + 1)
    kept = np.argsort(-sizes, kind="stable")[: min(k or MAX_CLUSTERS, np.count_nonzero(sizes))]
    number = np.full(len(sizes) + 1, -1, np.int32)
    number[kept] = np.arange(len(kept))
    return number[labels]


def _pskc(search: Search) -> Cores:
    features, k = search.features, search.k
    if search.tau is None:
        # The natural unit of τ is the mean kernel value.
        unit = max(float(features.similarity_to(np.ones(len(features), bool)).mean()), 1e-6)
        taus = np.unique(np.minimum(unit * np.geomspace(0.1, 8, 16), 0.95 * (1 - search.rho)))
        return _best(
            search, thread_map(lambda tau: Cores(k_pskc(features, k, tau, search.rho), float(tau)), list(taus))
        )
    labels = k_pskc(features, k, search.tau, search.rho)
    if (found := labels.max() + 1) < (k or 1):
        way = "Raise `tau` or `psi`" if (labels >= 0).mean() > 0.9 else "Lower `tau` or `psi`"
        raise ValueError(
            f"With tau={search.tau}, K-psKC found only {found} of {k or 1} cores, holding "
            f"{(labels >= 0).mean():.0%} of the points. {way}, or pass tau='auto'."
        )
    return Cores(labels, search.tau)


def _average_linkage(search: Search) -> Cores:
    """Join the sets with the largest K, and stop at the last level with k sizeable ones."""
    assert search.k is not None
    tree = linkage(search.features.distances(), "average")
    n, k = len(search.features), search.k
    sizeable = np.r_[np.ones(n), tree[:, 3]] >= min(MIN_CORE_SHARE, 0.2 / k) * n
    gains = sizeable[n:] - sizeable[tree[:, :2].astype(int)].sum(axis=1)
    # The number of sizeable sets once all joins up to each one's height are made.
    counts = (sizeable[:n].sum() + np.cumsum(gains))[np.searchsorted(tree[:, 2], tree[:, 2], "right") - 1]
    n_groups = next((m for m in range(k, 6 * k) if m >= n or counts[n - m - 1] >= k), 6 * k - 1)
    return Cores(_largest(fcluster(tree, n_groups, "maxclust") - 1, k))


def _kmeans(search: Search, *, mapped: bool) -> Cores:
    from sklearn.cluster import KMeans  # slow to import, and not the default

    assert search.k is not None
    vectors = search.features.to_matrix() if mapped else search.points
    with threadpool_limits(1, "openmp"):  # its sums depend on the number of threads
        return Cores(_largest(KMeans(search.k, n_init=5, random_state=search.seed).fit_predict(vectors), search.k))


def _dbscan(search: Search, *, mapped: bool) -> Cores:
    """Scan the radius over quantiles of the distance to the fifth neighbour."""
    from sklearn.cluster import DBSCAN

    distances = squareform((search.features.distances() if mapped else pdist(search.points)).astype(np.float32))
    least = min(5, len(distances) - 1)
    radii = np.quantile(np.partition(distances, least, axis=1)[:, least], np.linspace(0.1, 0.98, 16))
    runs = (DBSCAN(max(eps, 1e-9), min_samples=least, metric="precomputed").fit_predict(distances) for eps in radii)
    return _best(search, [Cores(_largest(labels, search.k)) for labels in runs])


CORE_FINDERS: dict[str, Callable[[Search], Cores]] = {
    "pskc": _pskc,
    "linkage": _average_linkage,
    "kmeans": partial(_kmeans, mapped=False),
    "ik_kmeans": partial(_kmeans, mapped=True),
    "dbscan": partial(_dbscan, mapped=False),
    "ik_dbscan": partial(_dbscan, mapped=True),
}
#: Finders that need no k.
SELF_COUNTING = ("pskc", "dbscan", "ik_dbscan")
#: Finders that hold a distance for each pair of points in the subset.
PAIRWISE = ("linkage", "dbscan", "ik_dbscan")


def complete_cores(labels: Array, points: Array, k: int) -> Array:
    """Make up for missing cores by bisecting the most scattered one along its main axis."""
    labels = labels.copy()
    if labels.max() < 0:
        labels[:] = 0
    while (found := labels.max() + 1) < k:
        groups = [np.flatnonzero(labels == core) for core in range(found)]
        scatter = [points[rows].var(axis=0, dtype=np.float64).sum() * len(rows) for rows in groups]
        rows = groups[int(np.argmax(scatter))]
        if np.ptp(points[rows], axis=0).any():
            centred = points[rows] - points[rows].mean(axis=0, dtype=np.float64)
            labels[rows[centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0]] = found
        elif (labels < 0).any():
            labels[labels < 0] = found
        else:
            raise ValueError(
                f"Cannot make {k} clusters: only {found} distinct point(s) in the data. Lower `n_clusters`."
            )
    return labels


def find_cores(search: Search, method: str) -> Cores:
    """Exactly ``search.k`` cores if that is given, by the finder of that name."""
    if search.k == 1 or len(search.points) == 1:
        return Cores(np.zeros(len(search.points), np.int32), search.tau)
    cores = CORE_FINDERS[method](search)
    return replace(cores, labels=complete_cores(cores.labels, search.points, search.k or 1))
