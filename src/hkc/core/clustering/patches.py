"""A sample of spots, embedded as they are among all."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc.core.compute.arrays import take_rows
from hkc.core.space.tiles import Tile
from hkc.core.space.wl import wl_levels

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from hkc._types import Array
    from hkc.core.space.graph import Graph, Points


@dataclass(frozen=True)
class Patches:
    """Some nodes, their WL levels as they are on the whole graph, and the graph among them."""

    nodes: Array
    levels: dict[int, Array]
    graph: Graph

    @classmethod
    def embed(cls, points: Points, nodes: Array, prepare: Callable[[Any], Array], levels: Iterable[int]) -> Patches:
        """Read `nodes`, and as many rings around them as the deepest level needs."""
        tile = Tile.around(nodes.astype(np.int32), points.graph, max(levels := tuple(levels)))
        found = wl_levels(prepare(take_rows(points.values, tile.nodes)), tile.graph, levels)
        own = {h: level[: len(nodes)] for h, level in found.items()}
        return cls(nodes, own, tile.within(0))
