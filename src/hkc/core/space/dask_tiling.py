"""Tiles on Dask."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from hkc.core.compute import lazy

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc.core.space.tiles import Tile


class DaskTiling:
    """Values and graph, tile by tile, on Dask's current scheduler."""

    def __init__(self, values: Any, tiles: list[Tile]) -> None:
        self.tiles = tiles
        self.sent = [lazy.persist([dask.delayed(_first)(lazy.opaque([tile]))], "sending tiles")[0] for tile in tiles]
        source = lazy.RowChunks.of(values)
        tasks = [lazy.rows_task(source, tile.nodes, np.asarray, np.vstack) for tile in tiles]
        self.values = lazy.persist(tasks, "sorting into tiles")

    def keep(self, function: Callable[..., Any], kept: list[list[Any]], *arguments: Any, label: str) -> list[Any]:
        shared = [lazy.opaque(argument) for argument in arguments]
        task = dask.delayed(lazy.on_one_thread)
        return lazy.persist([task(function, *job, *shared) for job in zip(self.sent, *kept, strict=True)], label)

    def fetch(self, function: Callable[..., Any], kept: list[list[Any]], *arguments: Any, label: str) -> list[Any]:
        return list(dask.compute(*self.keep(function, kept, *arguments, label=label)))


def _first(items: list[Tile]) -> Tile:
    return items[0]
