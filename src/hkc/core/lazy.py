"""Tiles on Dask. Every result can be rebuilt from its task, so a lost worker costs only time."""

from __future__ import annotations

import warnings
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from .parallel import threads, track
from .tiles import Tiling

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from .._types import Array
    from .tiles import Tile


@contextmanager
def _large_graphs() -> Iterator[None]:
    # Tiles travel inside their tasks on purpose: scattered data dies with its worker.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def _literal(value: Any) -> Any:
    return dask.delayed(value, traverse=False, pure=False)


def _on_one_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    with threads(1):
        return function(*arguments)


def persist(tasks: list[Any], label: str) -> list[Any]:
    """Compute delayed objects, leave their results on the workers, and wait for them."""
    with _large_graphs():
        kept = list(dask.persist(*tasks))
    try:
        from distributed import as_completed, futures_of
    except ImportError:
        return kept
    if futures := futures_of(kept):
        for future in track(as_completed(futures), len(futures), label):
            if future.status != "finished":
                future.result()
    return kept


def row_chunks(array: Any) -> tuple[list[Any], Array]:
    """The row blocks of an array as delayed objects, and where each starts."""
    array = array.rechunk({1: -1})
    return list(array.to_delayed(optimize_graph=False).ravel()), np.cumsum([0, *array.chunks[0]])


def _pick(chunk: Any, rows: Array, convert: Callable[[Any], Any]) -> Any:
    return convert(chunk)[rows]


def _assemble(pieces: list[Any], order: Array, stack: Callable[[Any], Any]) -> Any:
    return stack(pieces)[np.argsort(order)]


def _rows_task(
    chunks: list[Any], starts: Array, rows: Array, convert: Callable[[Any], Any], stack: Callable[[Any], Any]
) -> Any:
    order = np.argsort(rows).astype(np.int32)
    parts = np.split(rows[order], np.searchsorted(rows[order], starts[1:-1]))
    pieces = [
        dask.delayed(_pick)(chunk, (part - start).astype(np.int32), convert)
        for chunk, part, start in zip(chunks, parts, starts, strict=False)
        if len(part)
    ]
    return dask.delayed(_assemble)(pieces, order, stack)


def fetch_rows(array: Any, rows: Array, convert: Callable[[Any], Any], stack: Callable[[Any], Any]) -> Any:
    """Bring some rows here, in the given order."""
    return _rows_task(*row_chunks(array), rows, convert, stack).compute()


def map_rows(function: Callable[..., Array], array: Any, rows: Array, width: int, per_row: Array) -> Any:
    """A Dask array of ``function(chunk, wanted rows of it, their per_row values)``; `rows` is sorted."""
    from dask import array as da

    chunks, starts = row_chunks(array)
    bounds, shared = np.searchsorted(rows, starts), _literal(function)
    jobs = [job for job in zip(chunks, starts, bounds[:-1], bounds[1:], strict=False) if job[3] > job[2]]
    task = dask.delayed(_on_one_thread)
    tasks = [task(shared, chunk, (rows[a:b] - start).astype(np.int32), per_row[a:b]) for chunk, start, a, b in jobs]
    kept = persist(tasks, "reading expression")
    return da.concatenate([da.from_delayed(k, (b - a, width), "f4") for k, (*_, a, b) in zip(kept, jobs, strict=True)])


class DaskTiling(Tiling):
    """Attributes and graph, tile by tile, on Dask's current scheduler."""

    def __init__(self, attributes: Any, tiles: list[Tile]) -> None:
        self.tiles = tiles
        self.sent = [persist([dask.delayed(_first)(_literal([tile]))], "sending tiles")[0] for tile in tiles]
        chunks, starts = row_chunks(attributes)
        tasks = [_rows_task(chunks, starts, tile.nodes, np.asarray, np.vstack) for tile in tiles]
        self.attributes = persist(tasks, "sorting into tiles")

    def keep(self, function: Callable[..., Any], kept: list[list[Any]], *arguments: Any, label: str) -> list[Any]:
        shared = [_literal(argument) for argument in arguments]
        task = dask.delayed(_on_one_thread)
        return persist([task(function, *job, *shared) for job in zip(self.sent, *kept, strict=True)], label)

    def fetch(self, function: Callable[..., Any], kept: list[list[Any]], *arguments: Any, label: str) -> list[Any]:
        return list(dask.compute(*self.keep(function, kept, *arguments, label=label)))


def _first(items: list[Tile]) -> Tile:
    return items[0]
