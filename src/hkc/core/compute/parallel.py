"""Threads.

Work is cut into chunks whose borders depend on the data alone, and BLAS runs on one thread
inside each chunk. So the number of threads changes the time and never the result.
"""

from __future__ import annotations

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

from joblib import effective_n_jobs
from threadpoolctl import threadpool_limits

from hkc.core.compute.progress import track

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence

T = TypeVar("T")

# Pool threads see the defaults, so work nested in a chunk is serial.
_n_threads = ContextVar("n_threads", default=1)
_pool: ContextVar[ThreadPoolExecutor] = ContextVar("pool")
#: Less work than this, in values that are read, is done before another thread has woken.
_WORTH_A_THREAD = 400_000


class _OneBlasThread:
    """The limit holds for the whole process, so calls that overlap share it, and the last to leave lifts it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limits = threadpool_limits(1, "blas")
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limits.restore_original_limits()


_one_blas_thread = _OneBlasThread()


@contextmanager
def threads(n_jobs: int | None) -> Iterator[None]:
    """Run the block on `n_jobs` threads; -1 means all cores and None leaves the number as it is."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"`n_jobs` must be a positive integer, or -1 for all cores, got {n_jobs!r}.")
    count = _n_threads.set(n_threads() if n_jobs is None else effective_n_jobs(int(n_jobs)))
    pool = _pool.set(ThreadPoolExecutor(n_threads()))  # starts its threads when work comes
    with _one_blas_thread:
        try:
            yield
        finally:
            executor = _pool.get()
            _pool.reset(pool)
            _n_threads.reset(count)
            executor.shutdown(cancel_futures=True)


def n_threads() -> int:
    """The number of threads that the caller may use."""
    return _n_threads.get()


def thread_map(function: Callable[[Any], T], items: Sequence[Any], label: str | None = None) -> list[T]:
    """Apply `function` to each item, in order. Ctrl-C drops the items that have not begun."""
    apply = map if n_threads() == 1 or len(items) < 2 else _pool.get().map
    return list(track(apply(function, items), len(items), label))


def share_rows(function: Callable[[slice], object], n: int, work: int) -> None:
    """Call `function` on slices of `n` rows, if what it writes for a row does not depend on their borders."""
    thread_map(function, blocks(n, -(-n // max(1, min(n_threads(), work // _WORTH_A_THREAD)))))


def blocks(n: int, size: int) -> list[slice]:
    """Cut ``range(n)`` into slices of at most `size`."""
    return [slice(start, min(start + size, n)) for start in range(0, n, max(size, 1))]
