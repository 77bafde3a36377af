"""Follow Scanpy's settings for threads and progress bars."""

from __future__ import annotations

from typing import TYPE_CHECKING

from scanpy import settings

from .core.parallel import threads

if TYPE_CHECKING:
    from contextlib import AbstractContextManager


def scanpy_threads(n_jobs: int | None) -> AbstractContextManager[None]:
    """Run on `n_jobs` threads, by default ``scanpy.settings.n_jobs``; verbosity 0 hides progress."""
    return threads(settings.n_jobs if n_jobs is None else n_jobs, progress=int(settings.verbosity) > 0)
