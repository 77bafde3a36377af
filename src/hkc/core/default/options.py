"""The default's options."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hkc import _checks as checks
from hkc.core import constants
from hkc.core.clustering.request import Request, check_size
from hkc.core.expression.recipe import VIEWS

if TYPE_CHECKING:
    from hkc.core.expression.recipe import Components


@dataclass(frozen=True)
class Options:
    """Checked options. None marks what the data must still decide."""

    n_clusters: int | None
    n_hops: int | None
    #: None takes all sizes.
    psi: int | None
    n_estimators: int
    subset_size: int
    refine: bool
    random_state: int

    @classmethod
    def of(cls, request: Request, n: int) -> Self:
        """Check the options for `n` points."""
        k = request.checked_k(n)
        # Stored parameters list the sizes, and can be passed back in.
        psi = None if np.array_equal(request.psi, constants.SCALES) else request.integer("psi", 2, checks.MAX_CLUSTERS)
        check_size(n, k, psi, t := request.integer("n_estimators", 1, checks.MAX_ESTIMATORS, constants.N_PARTITIONS))
        subset_size = request.integer("subset_size", 2, checks.MAX_PAIRWISE_SUBSET, constants.SUBSET_SIZE)
        n_hops, seed = request.integer("n_hops", 0, checks.MAX_HOPS), checks.resolve_seed(request.random_state)
        return cls(k, n_hops, psi, t, int(np.clip(n, 2, subset_size)), bool(request.refine), seed)

    @property
    def params(self) -> dict[str, Any]:
        """With the values of the other options that choose this method."""
        others = {name: getattr(Request, name) for name in ("kernel", "rho", "metric", "tree_method")}
        return others | asdict(self) | {"core_method": "linkage", "psi": self.psi or list(constants.SCALES)}

    @property
    def directed(self) -> bool:
        return False

    @property
    def components(self) -> Components:
        return VIEWS

    @property
    def ignores(self) -> tuple[str, ...]:
        return ("rho",)
