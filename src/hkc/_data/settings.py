"""Follow Scanpy's settings for threads and progress bars."""

from __future__ import annotations

import os
import sys
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING

from joblib import cpu_count

from hkc._data import logg
from hkc.core.compute.parallel import threads
from hkc.core.compute.progress import Listener, listening

if TYPE_CHECKING:
    from collections.abc import Iterator

_SCANPYS_JOBS = 1 if tuple(map(int, version("scanpy").split(".")[:2])) < (1, 12) else 4


@contextmanager
def scanpy_threads(n_jobs: int | None) -> Iterator[None]:
    """Run on `n_jobs` threads, and log as Scanpy does. Bars are for a person, and verbosity 0 hides them."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    quiet = logg.configured() and not int(import_module("scanpy").settings.verbosity)
    with (
        threads(_default_jobs() if n_jobs is None else n_jobs),
        listening(Listener(logg.info, watched and not quiet)),
    ):
        yield


def _default_jobs() -> int:
    """``scanpy.settings.n_jobs`` if the user has changed it, else the cores that the process may use."""
    if logg.configured() and (n_jobs := import_module("scanpy").settings.n_jobs) != _SCANPYS_JOBS:
        return n_jobs
    # joblib reads the affinity and the limits of cgroups.
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cpu_count(), int(limit)) if limit.isdigit() and int(limit) else cpu_count()
