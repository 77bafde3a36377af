"""The options of the paper's steps, and the kernels that they can take."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from hkc import _checks as checks
from hkc.core import constants
from hkc.core.clustering.model import check_size
from hkc.core.expression.recipe import VIEWS, WHITENED
from hkc.core.kernels.published import GaussianKernel, IsolationKernel
from hkc.core.paper.cores import PAIRWISE

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc.core.clustering.model import Request
    from hkc.core.expression.recipe import Components
    from hkc.core.kernels.base import Kernel

#: The paper's values.
N_ESTIMATORS, N_HOPS = 200, 7


class KernelKind(NamedTuple):
    """How to make a kernel from ψ, t, the hops and the metric, and its default ψ."""

    make: Callable[[int, int, int, str], Kernel]
    psi: int


PUBLISHED = {
    "spheres": KernelKind(lambda psi, t, h, metric: IsolationKernel(psi, t, spheres=True, n_hops=h, metric=metric), 16),
    "voronoi": KernelKind(lambda psi, t, h, metric: IsolationKernel(psi, t, spheres=False, n_hops=h, metric=metric), 4),
    "gaussian": KernelKind(lambda psi, t, h, metric: GaussianKernel(psi, t, n_hops=h, metric=metric), 16),
}
KERNELS = ("fitted", *PUBLISHED)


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

    @classmethod
    def of(cls, request: Request, n: int) -> Self:
        """Check the options for `n` points, and fill in those that need no data."""
        k, fitted, core_method = request.checked_k(n), request.kernel == "fitted", request.core_method
        tau = None if request.is_auto("tau") else checks.check_number("tau", request.tau, 0, 1)
        if core_method == "auto":
            core_method = "linkage" if fitted and tau is None else "pskc"
        if tau is not None and core_method != "pskc":
            raise ValueError(f"`tau` belongs to K-psKC, and core_method={core_method!r} ignores it. Drop one of them.")
        if fitted:  # its partitions follow the number of clusters, also where the default's sizes are passed back in
            listed = np.array_equal(request.psi, constants.SCALES)
            psi = None if listed else request.integer("psi", 2, checks.MAX_CLUSTERS)
        else:
            psi = request.integer("psi", 2, checks.MAX_PSI, min(PUBLISHED[request.kernel].psi, n))
        t = request.integer(
            "n_estimators", 1, checks.MAX_ESTIMATORS, constants.N_PARTITIONS if fitted else N_ESTIMATORS
        )
        check_size(n, k, psi, t)
        most = checks.MAX_PAIRWISE_SUBSET if core_method in PAIRWISE else checks.MAX_SUBSET
        subset_size = request.integer("subset_size", max(2, k or 2), most, max(constants.SUBSET_SIZE, 25 * (k or 0)))
        return cls(
            n_clusters=k,
            kernel=request.kernel,
            n_hops=request.integer("n_hops", 0, checks.MAX_HOPS, None if fitted else N_HOPS),
            psi=psi,
            tau=tau,
            rho=float(request.rho),
            n_estimators=t,
            subset_size=int(np.clip(n, 2, subset_size)),
            metric=request.metric,
            core_method=core_method,
            tree_method=request.tree_method,
            refine=bool(request.refine),
            random_state=checks.resolve_seed(request.random_state),
        )

    @property
    def directed(self) -> bool:
        return self.kernel in PUBLISHED

    @property
    def components(self) -> Components:
        return WHITENED if self.kernel in PUBLISHED else VIEWS

    @property
    def ignores(self) -> tuple[str, ...]:
        return () if self.core_method == "pskc" else ("rho",)
