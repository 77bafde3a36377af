"""How hot loops are compiled: cached on disk, and free of the GIL."""

from numba import njit

#: Lets sums be reordered and fused, but keeps infinities meaningful.
FAST = {"reassoc", "contract", "nsz", "arcp", "nnan"}
compiled = njit(cache=True, nogil=True, fastmath=FAST, error_model="numpy")
#: For sums that must keep their order.
exact = njit(cache=True, nogil=True)
