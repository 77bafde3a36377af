"""Threads and progress bars.

Work is cut into pieces whose borders depend on the data alone, and BLAS runs on one thread
inside each piece. So the number of threads changes the time and never the result.
"""

from __future__ import annotations

import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

from joblib import effective_n_jobs
from threadpoolctl import threadpool_limits

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator, Sequence

T = TypeVar("T")

# Pool threads see the defaults, so work nested in a piece is serial and silent.
_n_threads = ContextVar("n_threads", default=1)
_show_progress = ContextVar("show_progress", default=False)
PROGRESS_DELAY = 1.0


@contextmanager
def threads(n_jobs: int | None, *, progress: bool = False) -> Iterator[None]:
    """Run the block on `n_jobs` threads; -1 means all cores and None leaves the number as it is."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"`n_jobs` must be a positive integer, or -1 for all cores, got {n_jobs!r}.")
    count = _n_threads.set(n_threads() if n_jobs is None else effective_n_jobs(int(n_jobs)))
    shown = _show_progress.set(progress or _show_progress.get())
    try:
        with threadpool_limits(1):
            yield
    finally:
        _n_threads.reset(count)
        _show_progress.reset(shown)


def n_threads() -> int:
    """The number of threads that the caller may use."""
    return _n_threads.get()


def track(items: Iterable[T], total: int, label: str | None) -> Iterable[T]:
    """Iterate, with a progress bar once it has taken long enough to wonder."""
    if label is None or total < 2 or not _show_progress.get():
        return items
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, tqdm warns and draws text
        from tqdm.auto import tqdm
    return tqdm(items, total=total, desc=label, delay=PROGRESS_DELAY, leave=False)


def thread_map(function: Callable[[Any], T], items: Sequence[Any], label: str | None = None) -> list[T]:
    """Apply `function` to each item, in order. Ctrl-C drops the items that have not begun."""
    if n_threads() == 1 or len(items) < 2:
        return list(track(map(function, items), len(items), label))
    pool = ThreadPoolExecutor(n_threads())
    try:
        return list(track(pool.map(function, items), len(items), label))
    finally:
        pool.shutdown(cancel_futures=True)


def blocks(n: int, size: int) -> list[slice]:
    """Cut ``range(n)`` into slices of at most `size`."""
    return [slice(start, min(start + size, n)) for start in range(0, n, max(size, 1))]
