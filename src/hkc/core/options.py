"""The estimator's options: their checks, and what ``"auto"`` stands for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as checks
from .._checks import check_choice, check_integer, check_number
from .cores import CORE_FINDERS, PAIRWISE

#: Kernel -> its default psi (None: the number of clusters) and number of partitions or landmarks.
KERNELS = {"fitted": (None, 96), "spheres": (16, 200), "voronoi": (4, 200), "gaussian": (16, 200)}
PAPER_HOPS = 7
SUBSET_SIZE = 1500


@dataclass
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


def _auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def resolve_options(params: dict[str, Any], n: int) -> Options:
    """Check the parameters of `HKC` for `n` points, and fill in those that need no data."""

    def integer(name: str, low: int, high: int, default: int | None = None) -> Any:
        return default if _auto(params[name]) else check_integer(name, params[name], low, high)

    kernel, core_method, k = params["kernel"], params["core_method"], params["n_clusters"]
    check_choice("kernel", kernel, KERNELS)
    check_choice("core_method", core_method, ("auto", *CORE_FINDERS))
    check_choice("tree_method", params["tree_method"], ("divisive", "agglomerative"))
    check_choice("metric", params["metric"], ("euclidean", "cosine"))
    check_choice("refine", params["refine"], (True, False))
    if k is not None and (k := check_integer("n_clusters", k, 1, checks.MAX_CLUSTERS)) > n:
        raise ValueError(f"Cannot make n_clusters={k} regions from n_samples={n} spots. Lower `n_clusters`.")
    if kernel == "fitted" and params["metric"] != "euclidean":
        raise ValueError("Fitted partitions learn their own metric. Drop `metric`, or choose another `kernel`.")

    tau = None if _auto(params["tau"]) else check_number("tau", params["tau"], 0, 1)
    if core_method == "auto":
        core_method = "linkage" if kernel == "fitted" and tau is None else "pskc"
    if tau is not None and core_method != "pskc":
        raise ValueError(f"`tau` belongs to K-psKC, and core_method={core_method!r} ignores it. Drop one of them.")

    default_psi, default_t = KERNELS[kernel]
    psi = integer("psi", 2, checks.MAX_CLUSTERS if kernel == "fitted" else checks.MAX_PSI)
    if psi is not None and psi > n:
        raise ValueError(f"Cannot draw psi={psi} centres from n_samples={n} spots. Lower `psi`.")
    t = integer("n_estimators", 1, checks.MAX_ESTIMATORS, default_t)
    if t * (psi or default_psi or k or 1) * (k or 20) > checks.MAX_TABLE:
        raise ValueError(f"n_clusters × n_estimators × psi must be at most {checks.MAX_TABLE:,}. Lower one of them.")

    most = checks.MAX_PAIRWISE_SUBSET if core_method in PAIRWISE else checks.MAX_SUBSET
    subset_size = integer("subset_size", max(2, k or 2), most, max(SUBSET_SIZE, 25 * (k or 0)))
    return Options(
        n_clusters=k,
        kernel=kernel,
        n_hops=integer("n_hops", 0, checks.MAX_HOPS, None if kernel == "fitted" else PAPER_HOPS),
        psi=psi or (default_psi and min(default_psi, n)),
        tau=tau,
        rho=check_number("rho", params["rho"], 0.001, 0.999, closed=True),
        n_estimators=t,
        subset_size=int(np.clip(n, 2, subset_size)),
        metric=params["metric"],
        core_method=core_method,
        tree_method=params["tree_method"],
        refine=bool(params["refine"]),
        random_state=checks.resolve_seed(params["random_state"]),
    )
