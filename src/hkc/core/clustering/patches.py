"""A sample of spots, embedded as they are among all."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc.core.compute.arrays import take_rows
from hkc.core.compute.parallel import blocks
from hkc.core.space.tiles import TILE_SIZE, Tile
from hkc.core.space.wl import smooth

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
        steps = [0, *sorted(set(levels))]
        tile = Tile.around(nodes.astype(np.int32), points.graph, steps[-1])
        # The rings around scattered patches can be most of a section, so no more than two copies are held.
        values: Any = take_rows(points.values, tile.nodes)
        values = [prepare(values[rows]) for rows in blocks(len(values), TILE_SIZE)]
        values, own = np.vstack(values), {}
        for done, level in pairwise(steps):
            values = smooth(values, tile.graph, level - done, overwrite=True)
            own[level] = values[: len(nodes)].copy()
        return cls(nodes, own, tile.within(0))
