"""The options as the user gives them, and the checks that both methods share."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from hkc import _checks as checks
from hkc._checks import check_choice, check_integer, check_number

if TYPE_CHECKING:
    from hkc._types import Seed


@dataclass(frozen=True)
class Request:
    """See :class:`hkc.HKC`."""

    n_clusters: int | None = None
    kernel: str = "fitted"
    n_hops: int | str = "auto"
    psi: int | str = "auto"
    tau: float | str = "auto"
    rho: float = 0.1
    n_estimators: int | str = "auto"
    subset_size: int | str = "auto"
    metric: str = "euclidean"
    core_method: str = "auto"
    tree_method: str = "divisive"
    refine: bool = True
    random_state: Seed = 0

    def is_auto(self, name: str) -> bool:
        """Whether an option is left to the method."""
        return isinstance(value := getattr(self, name), str) and value == "auto"

    def changed(self, *names: str) -> list[str]:
        """Those of `names` that are not at their defaults."""
        return [
            field.name for field in fields(self) if field.name in names and getattr(self, field.name) != field.default
        ]

    def integer(self, name: str, low: int, high: int, default: int | None = None) -> Any:
        """A checked option, or `default` for ``"auto"``."""
        return default if self.is_auto(name) else check_integer(name, getattr(self, name), low, high)

    def checked_k(self, n: int) -> int | None:
        """Check what every method needs, for `n` points, and return the number of clusters."""
        check_choice("metric", self.metric, ("euclidean", "cosine"))
        check_choice("refine", self.refine, (True, False))
        check_number("rho", self.rho, 0.001, 0.999, closed=True)
        if self.kernel == "fitted" and self.metric != "euclidean":
            raise ValueError("kernel='fitted' learns its own metric. Drop `metric`, or choose another `kernel`.")
        if (k := self.n_clusters) is not None and (k := check_integer("n_clusters", k, 1, checks.MAX_CLUSTERS)) > n:
            raise ValueError(f"Cannot make n_clusters={k} regions from n_samples={n} spots. Lower `n_clusters`.")
        return k


def check_size(n: int, k: int | None, psi: int | None, n_estimators: int) -> None:
    """Raise if the partitions cannot be drawn from `n` points, or would not fit in memory."""
    if psi is not None and psi > n:
        raise ValueError(f"Cannot draw psi={psi} centres from n_samples={n} spots. Lower `psi`.")
    if n_estimators * (psi or k or 1) * (k or 20) > checks.MAX_TABLE:
        raise ValueError(f"n_clusters × n_estimators × psi must be at most {checks.MAX_TABLE:,}. Lower one of them.")
