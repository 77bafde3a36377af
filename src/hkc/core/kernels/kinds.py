"""The table of kernels, each with the rules that go with it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from hkc._checks import MAX_CLUSTERS, MAX_PSI
from hkc.core.expression.recipe import VIEWS, WHITENED, Components
from hkc.core.kernels.fitted import FittedKernel
from hkc.core.kernels.gaussian import GaussianKernel
from hkc.core.kernels.isolation import IsolationKernel

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc.core.kernels.base import Kernel, KernelSettings


@dataclass(frozen=True)
class KernelKind:
    """How to make a kernel, its defaults, and how the other steps treat it. The defaults are the paper's."""

    make: Callable[[KernelSettings], Kernel]
    #: None follows the number of clusters.
    psi: int | None = 16
    max_psi: int = MAX_PSI
    n_estimators: int = 200
    #: None reads it off the data.
    n_hops: int | None = 7
    metrics: tuple[str, ...] = ("euclidean", "cosine")
    components: Components = WHITENED
    #: Whether a stored graph keeps its directions.
    directed: bool = True
    core_method: str = "pskc"
    #: A key of `hkc.core.clustering.tree.ANCHOR_RULES`.
    anchors: str = "largest"
    #: Whether scores are divided by the norm of the mean map.
    normalise: bool = False
    #: The most WL steps on the scores.
    score_smoothing: int = 0
    #: Whether attributes are scaled view by view. Otherwise they are only centred.
    scaled: bool = False


def _fitted(settings: KernelSettings) -> Kernel:
    return FittedKernel(settings.psi, settings.t, n_hops=settings.n_hops, views=settings.views)


def _isolation(settings: KernelSettings, *, spheres: bool) -> Kernel:
    return IsolationKernel(settings.psi, settings.t, spheres=spheres, n_hops=settings.n_hops, metric=settings.metric)


def _gaussian(settings: KernelSettings) -> Kernel:
    return GaussianKernel(settings.psi, settings.t, n_hops=settings.n_hops, metric=settings.metric)


KERNELS = {
    "fitted": KernelKind(
        _fitted,
        psi=None,
        max_psi=MAX_CLUSTERS,
        n_estimators=48,
        n_hops=None,
        metrics=("euclidean",),
        components=VIEWS,
        directed=False,
        core_method="linkage",
        anchors="best",
        normalise=True,
        score_smoothing=2,
        scaled=True,
    ),
    "spheres": KernelKind(partial(_isolation, spheres=True)),
    "voronoi": KernelKind(partial(_isolation, spheres=False), psi=4),
    "gaussian": KernelKind(_gaussian),
}
