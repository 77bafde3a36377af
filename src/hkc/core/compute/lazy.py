"""Rows of arrays on Dask. Every result can be rebuilt from its task, so a lost worker costs only time."""

from __future__ import annotations

import warnings
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from hkc.core.compute.parallel import threads
from hkc.core.compute.progress import track

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from hkc._types import Array


@contextmanager
def _large_graphs() -> Iterator[None]:
    # Tiles travel inside their tasks on purpose: scattered data dies with its worker.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def opaque(value: Any) -> Any:
    """A value that Dask passes on without looking into it."""
    return dask.delayed(value, traverse=False, pure=False)


def on_one_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` with BLAS on one thread, since Dask runs many tasks at once."""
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


@dataclass(frozen=True)
class RowChunks:
    """The row blocks of an array as delayed objects, and where each starts."""

    chunks: list[Any]
    starts: Array

    @classmethod
    def of(cls, array: Any) -> RowChunks:
        """Join the chunks of each row."""
        array = array.rechunk({1: -1})
        return cls(list(array.to_delayed(optimize_graph=False).ravel()), np.cumsum([0, *array.chunks[0]]))


def _pick(chunk: Any, rows: Array, convert: Callable[[Any], Any]) -> Any:
    return convert(chunk)[rows]


def _assemble(parts: list[Any], order: Array, stack: Callable[[Any], Any]) -> Any:
    return stack(parts)[np.argsort(order)]


def rows_task(source: RowChunks, rows: Array, convert: Callable[[Any], Any], stack: Callable[[Any], Any]) -> Any:
    """The task that gathers `rows` from the chunks, in the given order."""
    chunks, starts = source.chunks, source.starts
    order = np.argsort(rows).astype(np.int32)
    parts = np.split(rows[order], np.searchsorted(rows[order], starts[1:-1]))
    parts = [
        dask.delayed(_pick)(chunk, (part - start).astype(np.int32), convert)
        for chunk, part, start in zip(chunks, parts, starts, strict=False)
        if len(part)
    ]
    return dask.delayed(_assemble)(parts, order, stack)


def fetch_rows(array: Any, rows: Array, convert: Callable[[Any], Any], stack: Callable[[Any], Any]) -> Any:
    """Bring some rows here, in the given order."""
    return rows_task(RowChunks.of(array), rows, convert, stack).compute()


def map_rows(function: Callable[..., Array], array: Any, rows: Array, width: int) -> Any:
    """A Dask array of ``function(chunk, wanted rows of it)``; `rows` is sorted."""
    from dask import array as da

    source = RowChunks.of(array)
    chunks, starts = source.chunks, source.starts
    bounds, shared = np.searchsorted(rows, starts), opaque(function)
    jobs = [job for job in zip(chunks, starts, bounds[:-1], bounds[1:], strict=False) if job[3] > job[2]]
    task = dask.delayed(on_one_thread)
    tasks = [task(shared, chunk, (rows[a:b] - start).astype(np.int32)) for chunk, start, a, b in jobs]
    kept = persist(tasks, "reading expression")
    return da.concatenate([da.from_delayed(k, (b - a, width), "f4") for k, (*_, a, b) in zip(kept, jobs, strict=True)])
