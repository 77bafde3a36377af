"""Run work on each tile, here or on a Dask cluster."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from hkc.core.compute.arrays import is_lazy
from hkc.core.compute.parallel import thread_map
from hkc.core.space.tiles import Tile, cut_tiles

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc._types import Array
    from hkc.core.space.graph import Graph


class Tiling(Protocol):
    """Values and graph, tile by tile.

    `keep` leaves one result a tile where it was made, and `fetch` brings small ones back.
    Both call ``function(tile, *kept, *arguments)``.
    """

    tiles: list[Tile]
    values: list[Any]

    def keep(self, function: Callable[..., Any], kept: list[list[Any]], *arguments: Any, label: str) -> list[Any]:
        """Run `function` on each tile, and return handles to pass on."""

    def fetch(self, function: Callable[..., Any], kept: list[list[Any]], *arguments: Any, label: str) -> list[Any]:
        """Run `function` on each tile, and return the results themselves."""


class _LocalTiling:
    def __init__(self, values: Any, tiles: list[Tile]) -> None:
        self.tiles = tiles
        self.values: list[Any] = [_Rows(values, tile.nodes) for tile in tiles]

    def keep(self, function: Callable[..., Any], kept: list[list[Any]], *arguments: Any, label: str) -> list[Any]:
        return thread_map(lambda job: function(*job, *arguments), list(zip(self.tiles, *kept, strict=True)), label)

    def fetch(self, function: Callable[..., Any], kept: list[list[Any]], *arguments: Any, label: str) -> list[Any]:
        return self.keep(function, kept, *arguments, label=label)


@dataclass(frozen=True)
class _Rows:
    """Rows of an array that are copied only when a task asks for them."""

    array: Array
    rows: Array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.take(self.array, self.rows, axis=0)


def make_tiling(values: Any, graph: Graph, depth: int) -> Tiling:
    """The tiling that suits where the values are."""
    tiles = cut_tiles(graph, depth)
    if is_lazy(values):
        from hkc.core.space.dask_tiling import DaskTiling

        return DaskTiling(values, tiles)
    return _LocalTiling(values, tiles)


def label_spots(tiling: Tiling, labeller: Callable[..., Any], *columns: Array, label: str) -> list[Array]:
    """The one pass over all spots: ``labeller(tile, values, *columns)`` classifies and smooths a tile's nodes.

    It returns some arrays for the tile's own nodes, and these come back in the order of the spots.
    """
    by_tile = [[column[tile.nodes] for tile in tiling.tiles] for column in columns]
    return gather(tiling, tiling.fetch(_label_tile, [tiling.values, *by_tile], labeller, label=label))


def _label_tile(tile: Tile, values: Any, *rest: Any) -> tuple[Array, ...]:
    *columns, labeller = rest
    return tuple(labeller(tile, values, *columns))


def gather(tiling: Tiling, parts: list[tuple[Array, ...]]) -> list[Array]:
    """Put the results of the tiles' own nodes in the order of the spots."""
    n = sum(len(tile.own) for tile in tiling.tiles)
    gathered = [np.empty((n, *array.shape[1:]), array.dtype) for array in parts[0]]
    for tile, part in zip(tiling.tiles, parts, strict=True):
        for out, array in zip(gathered, part, strict=True):
            out[tile.own] = array
    return gathered
