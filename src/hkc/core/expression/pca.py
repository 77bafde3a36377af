"""Principal axes of a sparse matrix, which is centred and scaled only implicitly."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc.core.compute.arrays import column_means, scatter, spreads
from hkc.core.expression._loops import COLUMNS
from hkc.core.expression.rows import times, transposed_times

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc._types import Array, Matrix

#: Iterations, and the least number of spare axes. Pooling leaves far less noise beside the leading components.
_EFFORT, _POOLED_EFFORT = (4, 10), (3, 3)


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
    matrix: Centred, scale: Array, n_pcs: int, rng: np.random.Generator, pool: Callable[[Array], Array] = np.asarray
) -> PrincipalAxes:
    """Loadings for `matrix` of the leading components of ``pool(matrix / scale)``, and their spreads before pooling.

    Randomised subspace iteration (Halko et al. 2011), which takes `pool` for symmetric. Components
    without variance are left out.
    """
    n, width = matrix.values.shape

    def to_spots(axes: Array) -> Array:
        return matrix.times(axes / scale[:, None])

    def to_genes(scores: Array) -> Array:
        return matrix.transposed_times(pool(pool(scores))) / scale[:, None]

    iterations, spare = _EFFORT if pool is np.asarray else _POOLED_EFFORT
    size = -(-(n_pcs + spare) // COLUMNS) * COLUMNS
    if width <= size:
        scores = to_spots(axes := np.eye(width))
    else:
        scores = rng.standard_normal((n, min(size, n)), np.float32)
        for _ in range(iterations):
            axes = _orthonormal(to_genes(scores))
            scores = to_spots(axes)
    variances, rotation = np.linalg.eigh(scatter(pool(scores)) / n)
    kept = np.flatnonzero(variances > 1e-8 * variances[-1])[::-1][:n_pcs]
    loadings = axes @ rotation[:, kept] / scale[:, None]
    signs = np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(len(kept))])
    own = np.sqrt(variances[kept]) if pool is np.asarray else spreads(scores @ rotation[:, kept].astype(np.float32))
    return PrincipalAxes(loadings * signs, own)


def _orthonormal(columns: Array) -> Array:
    """A basis of their span. Their small product gives it far sooner than QR does, unless they are nearly dependent."""
    squares, axes = np.linalg.eigh(scatter(columns))
    if squares[0] > 1e-10 * squares[-1]:
        return columns @ (axes / np.sqrt(squares))
    return np.linalg.qr(columns)[0]
