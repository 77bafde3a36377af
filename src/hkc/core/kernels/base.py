"""What a kernel does, and what the rest of the method needs to know about it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

    from hkc._types import Array
    from hkc.core.kernels.features import Features
    from hkc.core.space.graph import Graph


@dataclass(frozen=True)
class KernelSettings:
    """What any kernel is made from."""

    psi: int
    t: int
    n_hops: int
    metric: str
    #: The columns of each view.
    views: list[slice]


class Kernel(ABC):
    """Fits on WL levels of a sample, then maps any points."""

    #: The WL levels that it reads.
    levels: tuple[int, ...]
    #: The further hops that `transform` looks across.
    smoothing = 0

    @abstractmethod
    def fit(self, levels: dict[int, Array], graph: Graph, rng: np.random.Generator) -> None:
        """Learn from a sample of points and the graph among them."""

    @abstractmethod
    def transform(self, levels: dict[int, Array], graph: Graph) -> Features:
        """Map points."""

    def fit_transform(self, levels: dict[int, Array], graph: Graph, rng: np.random.Generator) -> Features:
        """Learn from points, and map them."""
        self.fit(levels, graph, rng)
        return self.transform(levels, graph)

    def for_tree(self, levels: dict[int, Array], features: Features, rng: np.random.Generator) -> Features:
        """The features under which the tree compares cores, for points that have `features`."""
        return features
