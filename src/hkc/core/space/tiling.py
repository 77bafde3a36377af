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
    """Attributes and graph, tile by tile.

    `keep` leaves one result a tile where it was made, and `fetch` brings small ones back.
    Both call ``function(tile, *kept, *arguments)``.
    """

    tiles: list[Tile]
    attributes: list[Any]

    def keep(self, function: Callable[..., Any], kept: list[list[Any]], *arguments: Any, label: str) -> list[Any]:
        """Run `function` on each tile, and return handles to pass on."""

    def fetch(self, function: Callable[..., Any], kept: list[list[Any]], *arguments: Any, label: str) -> list[Any]:
        """Run `function` on each tile, and return the results themselves."""


class _LocalTiling:
    def __init__(self, attributes: Any, tiles: list[Tile]) -> None:
        self.tiles = tiles
        self.attributes: list[Any] = [_Rows(attributes, tile.nodes) for tile in tiles]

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


def make_tiling(attributes: Any, graph: Graph, depth: int) -> Tiling:
    """The tiling that suits where the attributes are."""
    tiles = cut_tiles(graph, depth)
    if is_lazy(attributes):
        from hkc.core.space.dask_tiling import DaskTiling

        return DaskTiling(attributes, tiles)
    return _LocalTiling(attributes, tiles)
