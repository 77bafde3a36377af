"""What a kernel does."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hkc.core.space.wl import wl_levels

if TYPE_CHECKING:
    from collections.abc import Callable

    import numpy as np

    from hkc._types import Array
    from hkc.core.kernels.features import Features
    from hkc.core.space.graph import Graph
    from hkc.core.space.tiles import Tile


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


@dataclass(frozen=True)
class FeatureMap:
    """The way from values to a fitted kernel's features."""

    prepare: Callable[[Any], Array]
    kernel: Kernel

    @property
    def depth(self) -> int:
        """The number of hops within which nodes can change a node's features."""
        return max(self.kernel.levels) + self.kernel.smoothing

    def __call__(self, tile: Tile, values: Any, rings: int = 0) -> Features:
        """The features of a tile's own nodes, and of so many rings around them."""
        graph = tile.within(self.kernel.smoothing + rings)
        levels = wl_levels(self.prepare(values), tile.graph, self.kernel.levels)
        return self.kernel.transform({h: level[: len(graph)] for h, level in levels.items()}, graph)[: tile.ends[rings]]
