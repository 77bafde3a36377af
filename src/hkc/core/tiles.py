"""Cut the graph into overlapping tiles, and run work on them here or on a Dask cluster.

A tile carries every node within a set number of hops of its own nodes, so that many WL
steps give its own nodes exactly the values that they would get on the whole graph.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _walks
from .parallel import blocks, thread_map

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._types import Array
    from .graph import Graph

TILE_SIZE = 50_000
#: A graph whose tiles grow more than this is not spatial, and is kept whole.
_MAX_GROWTH = 6


def is_lazy(array: Any) -> bool:
    """Whether `array` is a Dask array, without importing Dask."""
    return hasattr(array, "__dask_graph__")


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
    sweep = _walks.grow_blobs(graph.indptr, graph.indices, whole.nodes, n, n)
    order = _walks.grow_blobs(graph.indptr, graph.indices, sweep, size, n)

    def cut(own: slice) -> Tile:
        members, ends = _walks.add_rings(graph.indptr, graph.indices, order[own], depth)
        return Tile(members, ends, graph.subgraph(members))

    first, *others = blocks(n, size)
    tile = cut(first)
    return [whole] if len(tile.nodes) > _MAX_GROWTH * size else [tile, *thread_map(cut, others)]


class Tiling:
    """Attributes and graph, tile by tile, in this process.

    `keep` leaves one result a tile where it was made, and `fetch` brings small ones back.
    Both call ``function(tile, *kept, *arguments)``.
    """

    def __init__(self, attributes: Any, tiles: list[Tile]) -> None:
        self.tiles = tiles
        self.attributes: list[Any] = [_Rows(attributes, tile.nodes) for tile in tiles]

    def keep(self, function: Callable[..., Any], kept: list[list[Any]], *arguments: Any, label: str) -> list[Any]:
        """Run `function` on each tile, and return handles to pass on."""
        return thread_map(lambda job: function(*job, *arguments), list(zip(self.tiles, *kept, strict=True)), label)

    def fetch(self, function: Callable[..., Any], kept: list[list[Any]], *arguments: Any, label: str) -> list[Any]:
        """Run `function` on each tile, and return the results themselves."""
        return self.keep(function, kept, *arguments, label=label)


@dataclass(frozen=True)
class _Rows:
    """Rows of an array that are copied only when a task asks for them."""

    array: Array
    rows: Array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.take(self.array, self.rows, axis=0)


def make_tiling(attributes: Any, graph: Graph, depth: int) -> Tiling:
    """The tiling that suits where the attributes are."""
    tiles = cut_tiles(graph, depth)
    if is_lazy(attributes):
        from .lazy import DaskTiling

        return DaskTiling(attributes, tiles)
    return Tiling(attributes, tiles)


def take_rows(array: Any, rows: Array) -> Array:
    """Rows of a NumPy or Dask array."""
    if is_lazy(array):
        from .lazy import fetch_rows

        return fetch_rows(array, rows, np.asarray, np.vstack)
    return array[rows]
