"""The interface of a clustering method, and the labels and the model that its fit leaves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from hkc.core.kernels.features import set_sizes

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram, Level
    from hkc.core.expression.recipe import Components
    from hkc.core.kernels.base import FeatureMap
    from hkc.core.space.graph import Points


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
