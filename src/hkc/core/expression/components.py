"""The views of the chosen genes, and their principal components."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from hkc.core.compute.progress import note
from hkc.core.expression.normaliser import Residuals
from hkc.core.expression.pca import Centred, principal_axes
from hkc.core.expression.rows import column_moments, times
from hkc.core.space.autocorrelation import choose_hops
from hkc.core.space.graph import centred_within
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc._types import Array, Matrix
    from hkc.core.expression.normaliser import Chosen, Normaliser
    from hkc.core.expression.recipe import Recipe
    from hkc.core.space.graph import Layout


class View(Protocol):
    """Some components."""

    def __call__(self, chosen: Chosen, values: Matrix) -> Array:
        """Their scores, from the counts or from the normalised `values`."""


@dataclass(frozen=True)
class _OfValues:
    loadings: Array
    offset: Array

    def __call__(self, chosen: Chosen, values: Matrix) -> Array:
        return times(values, self.loadings) - self.offset


@dataclass(frozen=True)
class _OfResiduals:
    residuals: Residuals
    loadings: Array

    def __call__(self, chosen: Chosen, values: Matrix) -> Array:
        weighted = self.residuals.weigh(*chosen)
        return Centred(weighted.values, self.residuals.mean, weighted.rows).times(self.loadings)


@dataclass(frozen=True)
class _Depth:
    mean: float
    spread: float

    def __call__(self, chosen: Chosen, values: Matrix) -> Array:
        return ((np.log1p(chosen.totals) - self.mean) / self.spread).astype(np.float32)[:, None]


class Views(NamedTuple):
    """Blocks of components in their order, and the columns of each view, the most important first."""

    blocks: list[View]
    columns: list[list[int]]
    #: Of the spots that they were learnt on.
    embedding: Array


def fit_views(
    normaliser: Normaliser, chosen: Chosen, values: Matrix, layout: Layout, recipe: Recipe, rng: np.random.Generator
) -> Views:
    """The components of the normalised `values`, and a second view if the kernel takes one."""
    wanted, n_pcs, (first_rng, second_rng) = recipe.components, recipe.n_pcs or 1, rng.spawn(2)
    graph = layout.graph
    own = partial(centred_within, groups=layout.batches) if recipe.within_batches else np.asarray

    def smoothed(scores: Array) -> Array:
        return smooth(own(scores), graph, wanted.smoothing)

    smoothing: Callable[[Array], Array] = smoothed if wanted.smoothing and graph.has_edges else own
    mean, variance = column_moments(values)
    centred = Centred(values, mean)

    def loadings_of(matrix: Centred, scale: Array, rng: np.random.Generator) -> Array:
        loadings, spreads = principal_axes(matrix, scale, n_pcs, rng, smoothing)
        return loadings / (spreads if wanted.whiten else spreads[:1]) if len(spreads) else np.zeros((len(mean), 1))

    def of_values(scale: Array, rng: np.random.Generator) -> _OfValues:
        loadings = loadings_of(centred, scale, rng)
        return _OfValues(loadings, (mean @ loadings).astype(np.float32))

    first = of_values(np.ones(len(mean)), first_rng)
    width, scores = first.loadings.shape[1], first(chosen, values)
    note(f"computed {width} principal components")
    if not wanted.second_view:
        return Views([first], [list(range(width))], scores)

    # Where spots are smoothed, the slightest drift in capture would show. In the one-hop regime,
    # their depth tells fat and stroma from dense tissue.
    counts = normaliser.values.linear and normaliser.noise_model is None
    second: _OfValues | _OfResiduals
    if robust := counts and choose_hops([own(scores)], graph) != 1:
        residuals = Residuals.fit(*chosen, normaliser.target)
        weighted = residuals.weigh(*chosen)
        second = _OfResiduals(
            residuals,
            loadings_of(Centred(weighted.values, residuals.mean, weighted.rows), residuals.spread, second_rng),
        )
    else:
        second = of_values(np.sqrt(np.where(variance > 0, variance, 1)), second_rng)
    depth, end = np.log1p(chosen.totals), width + second.loadings.shape[1]
    columns = [list(range(width)), list(range(width, end))]
    rest: list[View] = [second]
    if not robust and depth.std() >= 1e-6:
        rest, columns = [second, _Depth(depth.mean(), depth.std())], [[end, *view] for view in columns]
    return Views([first, *rest], columns, np.hstack([scores, *(view(chosen, values) for view in rest)]))
