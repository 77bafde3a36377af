"""The options of the clustering: their checks, and what ``"auto"`` stands for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc import _checks as checks
from hkc._checks import check_choice, check_integer, check_number
from hkc.core.clustering.cores import CORE_FINDERS, PAIRWISE
from hkc.core.clustering.tree import TREE_METHODS
from hkc.core.kernels.fitted import SCALES
from hkc.core.kernels.kinds import KERNELS, KernelKind

if TYPE_CHECKING:
    from hkc._types import Seed

SUBSET_SIZE = 1500


@dataclass(frozen=True)
class Request:
    """The options as the user gives them; see :class:`hkc.HKC`."""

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


@dataclass(frozen=True)
class Options:
    """Checked options. None marks what the data must still decide."""

    n_clusters: int | None
    kernel: str
    n_hops: int | None
    psi: int | None
    tau: float | None
    rho: float
    n_estimators: int
    subset_size: int
    metric: str
    core_method: str
    tree_method: str
    refine: bool
    random_state: int

    @property
    def kind(self) -> KernelKind:
        """The rules that go with the kernel."""
        return KERNELS[self.kernel]

    @property
    def all_levels(self) -> bool:
        """Whether these are the default's steps, which grow one tree for all levels."""
        return self.kind.scaled and (self.core_method, self.tree_method) == ("linkage", "divisive")


def _auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def kind_of(kernel: str) -> KernelKind:
    """The kernel of that name."""
    check_choice("kernel", kernel, KERNELS)
    return KERNELS[kernel]


def resolve_options(request: Request, n: int) -> Options:
    """Check the options for `n` points, and fill in those that need no data."""

    def integer(name: str, low: int, high: int, default: int | None = None) -> Any:
        value = getattr(request, name)
        return default if _auto(value) else check_integer(name, value, low, high)

    kind, core_method, k = kind_of(request.kernel), request.core_method, request.n_clusters
    check_choice("core_method", core_method, ("auto", *CORE_FINDERS))
    check_choice("tree_method", request.tree_method, TREE_METHODS)
    check_choice("metric", request.metric, ("euclidean", "cosine"))
    check_choice("refine", request.refine, (True, False))
    if k is not None and (k := check_integer("n_clusters", k, 1, checks.MAX_CLUSTERS)) > n:
        raise ValueError(f"Cannot make n_clusters={k} regions from n_samples={n} spots. Lower `n_clusters`.")
    if request.metric not in kind.metrics:
        raise ValueError(f"kernel={request.kernel!r} learns its own metric. Drop `metric`, or choose another `kernel`.")

    tau = None if _auto(request.tau) else check_number("tau", request.tau, 0, 1)
    if core_method == "auto":
        core_method = kind.core_method if tau is None else "pskc"
    if tau is not None and core_method != "pskc":
        raise ValueError(f"`tau` belongs to K-psKC, and core_method={core_method!r} ignores it. Drop one of them.")

    # The default's stored parameters list its scales, and can be passed back in.
    psi = None if kind.scaled and np.array_equal(request.psi, SCALES) else integer("psi", 2, kind.max_psi)
    if psi is not None and psi > n:
        raise ValueError(f"Cannot draw psi={psi} centres from n_samples={n} spots. Lower `psi`.")
    t = integer("n_estimators", 1, checks.MAX_ESTIMATORS, kind.n_estimators)
    if t * (psi or kind.psi or k or 1) * (k or 20) > checks.MAX_TABLE:
        raise ValueError(f"n_clusters × n_estimators × psi must be at most {checks.MAX_TABLE:,}. Lower one of them.")

    most = checks.MAX_PAIRWISE_SUBSET if core_method in PAIRWISE else checks.MAX_SUBSET
    subset_size = integer("subset_size", max(2, k or 2), most, max(SUBSET_SIZE, 25 * (k or 0)))
    return Options(
        n_clusters=k,
        kernel=request.kernel,
        n_hops=integer("n_hops", 0, checks.MAX_HOPS, kind.n_hops),
        psi=psi or (kind.psi and min(kind.psi, n)),
        tau=tau,
        rho=check_number("rho", request.rho, 0.001, 0.999, closed=True),
        n_estimators=t,
        subset_size=int(np.clip(n, 2, subset_size)),
        metric=request.metric,
        core_method=core_method,
        tree_method=request.tree_method,
        refine=bool(request.refine),
        random_state=checks.resolve_seed(request.random_state),
    )
