"""The interface of a clustering method: the options that it is given, and the model that its fit leaves."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from hkc import _checks as checks
from hkc._checks import check_choice, check_integer, check_number
from hkc.core.kernels.features import set_sizes

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc._types import Array, Seed
    from hkc.core.clustering.dendrogram import Dendrogram, Level
    from hkc.core.expression.recipe import Components
    from hkc.core.kernels.base import FeatureMap
    from hkc.core.space.graph import Points


@dataclass(frozen=True)
class Request:
    """See :class:`hkc.HKC`."""

    n_clusters: int | None = None
    kernel: str = "fitted"
    n_hops: int | str = "auto"
    psi: int | str = "auto"
    tau: float | str = "auto"
    rho: float = 0.1
    n_estimators: int | str = "auto"
    subset_size: int | str = "auto"
    metric: str = "euclidean"
    core_method: str = "auto"
    tree_method: str = "divisive"
    refine: bool = True
    random_state: Seed = 0

    def is_auto(self, name: str) -> bool:
        """Whether an option is left to the method."""
        return isinstance(value := getattr(self, name), str) and value == "auto"

    def changed(self, *names: str) -> list[str]:
        """Those of `names` that are not at their defaults."""
        return [
            field.name for field in fields(self) if field.name in names and getattr(self, field.name) != field.default
        ]

    def integer(self, name: str, low: int, high: int, default: int | None = None) -> Any:
        """A checked option, or `default` for ``"auto"``."""
        return default if self.is_auto(name) else check_integer(name, getattr(self, name), low, high)

    def checked_k(self, n: int) -> int | None:
        """Check what every method needs, for `n` points, and return the number of clusters."""
        check_choice("metric", self.metric, ("euclidean", "cosine"))
        check_choice("refine", self.refine, (True, False))
        check_number("rho", self.rho, 0.001, 0.999, closed=True)
        if self.kernel == "fitted" and self.metric != "euclidean":
            raise ValueError("kernel='fitted' learns its own metric. Drop `metric`, or choose another `kernel`.")
        if (k := self.n_clusters) is not None and (k := check_integer("n_clusters", k, 1, checks.MAX_CLUSTERS)) > n:
            raise ValueError(f"Cannot make n_clusters={k} regions from n_samples={n} spots. Lower `n_clusters`.")
        return k


def check_size(n: int, k: int | None, psi: int | None, n_estimators: int) -> None:
    """Raise if the partitions cannot be drawn from `n` points, or would not fit in memory."""
    if psi is not None and psi > n:
        raise ValueError(f"Cannot draw psi={psi} centres from n_samples={n} spots. Lower `psi`.")
    if n_estimators * (psi or k or 1) * (k or 20) > checks.MAX_TABLE:
        raise ValueError(f"n_clusters × n_estimators × psi must be at most {checks.MAX_TABLE:,}. Lower one of them.")


class Labelled(NamedTuple):
    """A label and a confidence for each point."""

    labels: Array
    confidence: Array


def restore_empty(found: Labelled, members: Array, cores: Array) -> Labelled:
    """Give a cluster that won no point the points of its core back, with no confidence."""
    labels, confidence = found.labels.copy(), found.confidence.copy()
    while len(empty := np.flatnonzero(set_sizes(labels, cores.max() + 1) == 0)):
        back = np.isin(cores, empty)
        labels[members[back]], confidence[members[back]] = cores[back], 0
    return Labelled(labels, confidence)


def compact(labels: Array) -> Array:
    """Number the labels that are in use from 0."""
    return (np.cumsum(np.bincount(labels) > 0, dtype=np.int32) - 1)[labels]


@dataclass(frozen=True)
class Model:
    """The regions of some points, their tree, and the way to assign others. See :class:`hkc.HKC`."""

    #: The options as resolved. Passed back in, they give the same result.
    params: dict[str, Any]
    #: The whole tree. Its first ``params["n_clusters"] - 1`` splits give the level that is reported.
    tree: Dendrogram
    found: Labelled
    #: The mean map of each reported region.
    means: Array
    n_iter: int
    evidence: dict[str, Array] | None
    feature_map: FeatureMap
    #: The leaves of other points in the whole tree.
    assign: Callable[[Points], Labelled]

    @property
    def level(self) -> Level:
        """The reported level."""
        return self.tree.cut(self.params["n_clusters"])

    @property
    def labels(self) -> Array:
        """Each point's region at the reported level."""
        return self.level.region[self.found.labels]

    def predict(self, points: Points) -> Array:
        """The same for other points."""
        return self.level.region[self.assign(points).labels]


class Method(Protocol):
    """A way to cluster, with its checked options. None marks what the data must still decide."""

    @property
    def n_hops(self) -> int | None:
        """The depth of the WL embedding."""

    @property
    def random_state(self) -> int:
        """The seed."""

    @property
    def components(self) -> Components:
        """The embedding that it wants."""

    @property
    def directed(self) -> bool:
        """Whether a stored graph keeps its directions."""

    @property
    def ignores(self) -> tuple[str, ...]:
        """The options that have no effect."""

    def fit(self, points: Points) -> Model:
        """Cluster `points`."""
