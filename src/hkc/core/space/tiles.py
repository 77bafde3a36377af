"""Cut the graph into overlapping tiles.

A tile carries every node within a set number of hops of its own nodes, so that many WL
steps give its own nodes exactly the values that they would get on the whole graph.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.space import _loops

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.graph import Graph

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
    # Seeds in breadth-first order make each tile start beside the earlier ones, leaving few scraps.
    order = graph.blobs(graph.blobs(whole.nodes, n, n), size, n)

    def cut(own: slice) -> Tile:
        return Tile.around(order[own], graph, depth)

    first, *others = blocks(n, size)
    tile = cut(first)
    return [whole] if len(tile.nodes) > _MAX_GROWTH * size else [tile, *thread_map(cut, others)]
