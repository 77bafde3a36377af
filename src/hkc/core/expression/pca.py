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
