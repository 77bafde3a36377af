"""Principal axes of a sparse matrix, which is centred and scaled only implicitly."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg, sparse

from hkc.core.expression._loops import multiply

if TYPE_CHECKING:
    from hkc._types import Array, Matrix

_ITERATIONS = 4
_LANES = 16


class PrincipalAxes(NamedTuple):
    """Loadings, one column a component, and each component's standard deviation."""

    loadings: Array
    spreads: Array


def times(matrix: Matrix, dense: Array) -> Array:
    """A dense or CSR matrix times a narrow dense one, in float32."""
    dense = np.ascontiguousarray(dense, np.float32)
    if not sparse.issparse(matrix):
        return matrix @ dense
    # Whole vector registers are faster than a remainder.
    width = dense.shape[1]
    padded = np.pad(dense, [(0, 0), (0, -width % _LANES)])
    indptr, indices = matrix.indptr.astype(np.int64, copy=False), matrix.indices.astype(np.int32, copy=False)
    return multiply(indptr, indices, matrix.data, padded)[:, :width]


def principal_axes(
    values: Matrix, transposed: Matrix, mean: Array, scale: Array, n_pcs: int, rng: np.random.Generator
) -> PrincipalAxes:
    """Loadings for ``values - mean`` of the leading components of ``(values - mean) / scale``, and their spreads.

    Randomised subspace iteration (Halko et al. 2011). Components without variance are left out.
    """
    n, width = values.shape

    def to_spots(axes: Array) -> Array:
        loadings = axes / scale[:, None]
        return times(values, loadings) - (mean @ loadings).astype(np.float32)

    def to_genes(scores: Array) -> Array:
        return (times(transposed, scores) - np.outer(mean, scores.sum(axis=0, dtype=np.float64))) / scale[:, None]

    size = -(-(n_pcs + 10) // _LANES) * _LANES
    if width <= size:
        axes = np.eye(width)
    else:
        scores = rng.standard_normal((n, min(size, n)), np.float32)
        for _ in range(_ITERATIONS):
            axes = linalg.qr(to_genes(scores), mode="economic", check_finite=False)[0]
            scores = to_spots(axes)
    scores = to_spots(axes).astype(np.float64)
    variances, rotation = np.linalg.eigh(scores.T @ scores / n)
    kept = np.flatnonzero(variances > 1e-8 * variances[-1])[::-1][:n_pcs]
    loadings = axes @ rotation[:, kept] / scale[:, None]
    signs = np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(len(kept))])
    return PrincipalAxes(loadings * signs, np.sqrt(variances[kept]))
