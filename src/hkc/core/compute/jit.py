"""How hot loops are compiled: cached on disk, and free of the GIL.

Compiling is most of a first call. So the loops of the main call fill arrays that they are given,
and call neither NumPy's functions nor `min` and `max`, each of which numba would compile too.
"""

from __future__ import annotations

import atexit
import os
import shutil
import tempfile
from typing import TYPE_CHECKING, Any

import numba

if TYPE_CHECKING:
    from collections.abc import Callable


def _ensure_cache() -> None:
    """A read-only install with no home has no place for numba's cache, which then refuses to compile."""
    try:
        numba.njit(cache=True)(_ensure_cache)
    except RuntimeError:
        # Set for all of numba, since Scanpy caches its loops too.
        numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="hkc-numba-")
        atexit.register(shutil.rmtree, numba.config.CACHE_DIR, ignore_errors=True)


def _refusing(loop: Callable[..., Any]) -> Callable[..., Any]:
    def refuse(*arguments: Any) -> None:
        raise ValueError("hkc's loops exist only as compiled code. Unset NUMBA_DISABLE_JIT, and start Python again.")

    return refuse


_ensure_cache()
#: Lets sums be reordered and fused, but keeps infinities meaningful.
FAST = {"reassoc", "contract", "nsz", "arcp", "nnan"}
compiled = numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, fastmath=FAST, error_model="numpy")
#: For sums that must keep their order.
exact = numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True)
if numba.config.DISABLE_JIT:
    compiled = exact = _refusing
