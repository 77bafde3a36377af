"""Cut the graph into overlapping tiles.

A tile carries every node within a set number of hops of its own nodes, so that many WL
steps give its own nodes exactly the values that they would get on the whole graph.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc.core.compute.arrays import take_rows
from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.space import _loops
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from hkc._types import Array
    from hkc.core.space.graph import Graph, Points


TILE_SIZE = 50_000
#: A graph whose tiles grow more than this is not spatial, and is kept whole.
_MAX_GROWTH = 6


@dataclass(frozen=True)
class Tile:
    """Its own nodes, then ring after ring of others; ring ``r`` ends at ``ends[r]``."""

    nodes: Array
    ends: Array
    graph: Graph

    @classmethod
    def whole(cls, graph: Graph, depth: int) -> Tile:
        """One tile for the whole graph."""
        return cls(np.arange(len(graph), dtype=np.int32), np.full(depth + 1, len(graph)), graph)

    @classmethod
    def around(cls, nodes: Array, graph: Graph, depth: int) -> Tile:
        """The tile whose own nodes are `nodes`."""
        order, taken, ends = np.empty(len(graph), np.int32), np.zeros(len(graph), bool), [0, len(nodes)]
        order[: len(nodes)], taken[nodes] = nodes, True
        for _ in range(depth if len(nodes) < len(graph) else 0):
            ends.append(_loops.add_ring(graph.indptr, graph.indices, taken, order, *ends[-2:]))
        members = order[: ends[-1]].copy()
        return cls(members, np.pad(ends[1:], (0, depth + 2 - len(ends)), "edge"), graph.subgraph(members))

    @property
    def own(self) -> Array:
        """The nodes that this tile answers for."""
        return self.nodes[: self.ends[0]]

    def within(self, depth: int) -> Graph:
        """The graph of the own nodes and `depth` rings."""
        n = self.ends[depth]
        return self.graph if n == len(self.graph) else self.graph.subgraph(np.arange(n))


def cut_tiles(graph: Graph, depth: int) -> list[Tile]:
    """Tiles of about equal size that carry `depth` rings."""
    n, whole = len(graph), Tile.whole(graph, depth)
    if n <= TILE_SIZE:
        return [whole]
    size = -(-n // -(-n // TILE_SIZE))
    order = graph.blobs(graph.breadth_first, size, n)

    def cut(own: slice) -> Tile:
        return Tile.around(order[own], graph, depth)

    first, *others = blocks(n, size)
    tile = cut(first)
    return [whole] if len(tile.nodes) > _MAX_GROWTH * size else [tile, *thread_map(cut, others)]


@dataclass(frozen=True)
class Subgraph:
    """Some nodes, their WL levels as they are on the whole graph, and the graph among them."""

    nodes: Array
    levels: dict[int, Array]
    graph: Graph

    @classmethod
    def embed(cls, points: Points, nodes: Array, prepare: Callable[[Any], Array], levels: Iterable[int]) -> Subgraph:
        """Read `nodes`, and as many rings around them as the deepest level needs."""
        steps = [0, *sorted(set(levels))]
        tile = Tile.around(nodes.astype(np.int32), points.graph, steps[-1])
        # The rings around scattered blobs can be most of a section, so no more than two copies are held.
        values: Any = take_rows(points.values, tile.nodes)
        values = [prepare(values[rows]) for rows in blocks(len(values), TILE_SIZE)]
        values, own = np.vstack(values), {}
        for done, level in pairwise(steps):
            values = smooth(values, tile.graph, level - done, overwrite=True)
            own[level] = values[: len(nodes)].copy()
        return cls(nodes, own, tile.within(0))
