"""Principal axes of a sparse matrix, which is centred and scaled only implicitly."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg

from hkc.core.expression._loops import COLUMNS
from hkc.core.expression.rows import times, transposed_times

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc._types import Array, Matrix

_ITERATIONS = 4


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
        shift = (self.mean @ loadings).astype(np.float32)
        return times(self.values, loadings) - (shift if self.rows is None else np.outer(self.rows, shift))

    def transposed_times(self, scores: Array) -> Array:
        """One row a gene."""
        totals = scores.sum(axis=0, dtype=np.float64) if self.rows is None else self.rows @ scores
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

    size = -(-(n_pcs + 10) // COLUMNS) * COLUMNS
    if width <= size:
        scores = to_spots(axes := np.eye(width))
    else:
        scores = rng.standard_normal((n, min(size, n)), np.float32)
        for _ in range(_ITERATIONS):
            axes = linalg.qr(to_genes(scores), mode="economic", check_finite=False)[0]
            scores = to_spots(axes)
    pooled = pool(scores).astype(np.float64)
    variances, rotation = np.linalg.eigh(pooled.T @ pooled / n)
    kept = np.flatnonzero(variances > 1e-8 * variances[-1])[::-1][:n_pcs]
    loadings = axes @ rotation[:, kept] / scale[:, None]
    signs = np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(len(kept))])
    spreads = np.sqrt(variances[kept]) if pool is np.asarray else (scores @ rotation[:, kept]).std(axis=0)
    return PrincipalAxes(loadings * signs, spreads)
