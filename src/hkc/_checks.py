"""Checks of plain arguments, and the limits on their size."""

from __future__ import annotations

from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Collection

    from hkc._types import Seed

MAX_CLUSTERS = 200
MAX_PSI = 1024
MAX_ESTIMATORS = 2000
MAX_SUBSET = 100_000
MAX_PAIRWISE_SUBSET = 10_000
MAX_TABLE = 20_000_000
MAX_HOPS = 64
MAX_PCS = 200


def check_integer(name: str, value: Any, low: int, high: float = np.inf) -> int:
    """Return `value` as an int if it is a whole number from `low` to `high`."""
    wanted = f"an integer from {low} to {high:,}" if np.isfinite(high) else f"an integer of at least {low}"
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be {wanted}, got {value!r}.")
    if not low <= int(value) <= high:
        raise ValueError(f"`{name}` must be {wanted}, got {value}.")
    return int(value)


def check_number(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> float:
    """Return `value` as a float if it lies between `low` and `high`."""
    wanted = f"a number from {low} to {high}" if closed else f"a number above {low} and below {high}"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be {wanted}, got {value!r}.")
    number = float(value)
    if not (low <= number <= high if closed else low < number < high):
        raise ValueError(f"`{name}` must be {wanted}, got {value}.")
    return number


def check_choice(name: str, value: Any, allowed: Collection[Any]) -> None:
    """Raise unless `value` is one of `allowed`."""
    if not (value is None or np.isscalar(value)) or value not in allowed:
        raise ValueError(f"`{name}` must be one of {list(allowed)}, got {value!r}.")


def resolve_seed(random_state: Seed) -> int:
    """Turn any kind of seed into an integer that can be stored, without using the global state."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31 - 1))
    return check_integer("random_state", random_state, 0, 2**63 - 1)
