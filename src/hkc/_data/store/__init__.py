"""The stored format. No other package knows what lies under ``.uns[key]``."""

from .clearing import clear, remove_cut, renew
from .columns import check_key, fingerprint, owner, spots_of
from .results import read, update, write, write_names
from .scanpy_slots import forget_scanpy_results

__all__ = [
    "check_key",
    "clear",
    "fingerprint",
    "forget_scanpy_results",
    "owner",
    "read",
    "remove_cut",
    "renew",
    "spots_of",
    "update",
    "write",
    "write_names",
]
