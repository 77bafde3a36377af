"""Follow Scanpy's settings for threads and progress bars."""

from __future__ import annotations

from contextlib import contextmanager
from typing import TYPE_CHECKING

from scanpy import logging as logg
from scanpy import settings

from hkc.core.compute.parallel import threads
from hkc.core.compute.progress import Listener, listening

if TYPE_CHECKING:
    from collections.abc import Iterator


@contextmanager
def scanpy_threads(n_jobs: int | None) -> Iterator[None]:
    """Run on `n_jobs` threads, by default ``scanpy.settings.n_jobs``; verbosity 0 hides progress."""
    listener = Listener(logg.info, bars=int(settings.verbosity) > 0)
    with threads(settings.n_jobs if n_jobs is None else n_jobs), listening(listener):
        yield
