"""Principal components: the axes of a sparse matrix that is centred only implicitly, and the views that they give."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from hkc.core.compute.arrays import column_means, scatter, spreads
from hkc.core.compute.progress import note
from hkc.core.expression._loops import COLUMNS
from hkc.core.expression.normaliser import Residuals
from hkc.core.expression.rows import column_moments, times, transposed_times
from hkc.core.space.autocorrelation import choose_hops
from hkc.core.space.graph import centred_within
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc._types import Array, Matrix
    from hkc.core.expression.normaliser import Chosen, Normaliser
    from hkc.core.expression.recipe import Recipe
    from hkc.core.space.graph import Layout


#: The least and the most iterations, and the least number of spare axes. Smoothed values have less noise.
_EFFORT, _SMOOTHED_EFFORT = (4, 4, 10), (3, 8, 3)
#: Iterating goes on until this many leading axes have about this error.
_LEADING, _ERROR = 6, 0.01


class PrincipalAxes(NamedTuple):
    """Loadings, one column a component, and each component's standard deviation."""

    loadings: Array
    spreads: Array


@dataclass(frozen=True)
class Centred:
    """``values - outer(rows, mean)``, which is never formed."""

    values: Matrix
    mean: Array
    #: None stands for ones.
    rows: Array | None = None

    def times(self, loadings: Array) -> Array:
        """One row a spot."""
        shift, scores = (self.mean @ loadings).astype(np.float32), times(self.values, loadings)
        scores -= shift if self.rows is None else np.outer(self.rows, shift)
        return scores

    def transposed_times(self, scores: Array) -> Array:
        """One row a gene."""
        totals = column_means(scores) * len(scores) if self.rows is None else self.rows @ scores
        return transposed_times(self.values, scores) - np.outer(self.mean, totals)


def principal_axes(
    matrix: Centred,
    scale: Array,
    n_pcs: int,
    rng: np.random.Generator,
    smoothing: Callable[[Array], Array] = np.asarray,
) -> PrincipalAxes:
    """Loadings for `matrix` of the leading components of ``smoothing(matrix / scale)``, and their raw spreads.

    Randomised subspace iteration (Halko et al. 2011), which takes `smoothing` for symmetric. Components
    without variance are left out.
    """
    n, width = matrix.values.shape

    def to_spots(axes: Array) -> Array:
        return matrix.times(axes / scale[:, None])

    def to_genes(scores: Array) -> Array:
        return matrix.transposed_times(smoothing(smoothing(scores))) / scale[:, None]

    least, most, spare = _EFFORT if smoothing is np.asarray else _SMOOTHED_EFFORT
    size = -(-(n_pcs + spare) // COLUMNS) * COLUMNS
    if width <= size:
        scores = to_spots(axes := np.eye(width))
    else:
        scores = rng.standard_normal((n, min(size, n)), np.float32)
        for done in range(1, most + 1):
            axes, lengths = _orthonormal(to_genes(scores))
            scores = to_spots(axes)
            # Each iteration shrinks an axis's error by the ratio of the weakest one's variance to its own.
            if done >= least and lengths[-1] <= _ERROR ** (1 / done) * lengths[:_LEADING][-1]:
                break
    variances, rotation = np.linalg.eigh(scatter(smoothing(scores)) / n)
    kept = np.flatnonzero(variances > 1e-8 * variances[-1])[::-1][:n_pcs]
    loadings = axes @ rotation[:, kept] / scale[:, None]
    signs = np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(len(kept))])
    own = (
        np.sqrt(variances[kept]) if smoothing is np.asarray else spreads(scores @ rotation[:, kept].astype(np.float32))
    )
    return PrincipalAxes(loadings * signs, own)


def _orthonormal(columns: Array) -> tuple[Array, Array]:
    """A basis of their span, and their singular values. QR is slower, and only for nearly dependent ones."""
    squares, axes = np.linalg.eigh(scatter(columns))
    lengths = np.sqrt(squares.clip(0))
    return columns @ (axes / lengths) if lengths[0] > 1e-5 * lengths[-1] else np.linalg.qr(columns)[0], lengths[::-1]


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
