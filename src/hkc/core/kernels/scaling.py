"""Put an embedding in the form that a kernel reads."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc.core import constants
from hkc.core.compute.arrays import scatter
from hkc.core.space.autocorrelation import choose_hops, lagged_covariance

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.graph import Points


@dataclass(frozen=True)
class Centring:
    """Takes out the mean, so that float32 keeps the differences."""

    origin: Array

    @classmethod
    def fit(cls, sample: Array) -> Centring:
        """From the embedding of some spots."""
        return cls(sample.mean(axis=0, dtype=np.float64).astype(sample.dtype))

    def __call__(self, embedding: Any) -> Array:
        return (np.asarray(embedding) - self.origin).astype(np.float32, copy=False)


@dataclass(frozen=True)
class Scaler:
    """Lays the views side by side, each with its extreme spots shrunk and its smooth components stressed."""

    centring: Centring
    basis: Array
    views: list[slice]
    n_hops: int
    radii: list[float]
    shift: Array
    weights: Array

    @classmethod
    def fit(cls, sample: Points, n_hops: int | None) -> Scaler:
        """Learn from some blobs of spots, and choose the number of hops if that is None."""
        centring, graph = Centring.fit(sample.values), sample.graph
        centred = centring(sample.values)
        bases, n_hops = bases_of(sample, centred), sample.n_hops if n_hops is None else n_hops
        basis: Array = np.hstack(bases)
        lengths = np.linalg.norm(basis, axis=0)
        if n_hops is None or not graph.has_edges:
            n_hops = choose_hops([centred @ part for part in bases], graph, lengths**4)
        ends = np.cumsum([0, *(part.shape[1] for part in bases)])
        views, ones = [slice(*pair) for pair in pairwise(ends.tolist())], np.ones(ends[-1], np.float32)
        # Smoothing removes the noise of weak components, so that they can count as much as strong ones.
        if n_hops > 1:
            basis = basis * lengths / _spreads(centred @ basis)
        if not n_hops:
            return cls(centring, basis, views, 0, [], 0 * ones, ones)
        # One cell of a rare type would otherwise colour its whole neighbourhood.
        radii = [float(np.median(np.linalg.norm(centred @ basis[:, view], axis=1))) or np.inf for view in views]
        shrunk = (scaler := cls(centring, basis, views, n_hops, radii, 0 * ones, ones))(sample.values)
        spreads = _spreads(shrunk := shrunk - (shift := shrunk.mean(axis=0)))
        moran = np.diag(lagged_covariance(shrunk / spreads, graph)).clip(1e-6)
        stress = np.concatenate(
            [np.sqrt((moran[view] / moran[view].max()).clip(constants.LEAST_MORAN)) for view in views]
        )
        return replace(
            scaler, shift=shift, weights=(stress * (lengths / spreads if n_hops > 1 else 1)).astype(np.float32)
        )

    def __call__(self, embedding: Any) -> Array:
        out = self.centring(embedding) @ self.basis
        for view, radius in zip(self.views, self.radii, strict=False):
            part = out[:, view]
            part *= np.maximum(np.einsum("ij,ij->i", part, part) / np.float32(radius**2), 1)[:, None] ** np.float32(
                -constants.NORM_SHRINKAGE / 2
            )
        out -= self.shift
        out *= self.weights
        return out


def _spreads(values: Array) -> Array:
    spreads = values.std(axis=0)
    return np.where(spreads > 0, spreads, 1)


def bases_of(points: Points, centred: Array) -> list[Array]:
    """For each view, the matrix that gives its components, the most important first.

    Without views there is one: the principal axes of the `centred` embedding.
    """
    if points.axes or points.views is not None:
        bases = points.axes or [np.eye(centred.shape[1])[:, columns] for columns in points.columns]
        return [basis.astype(np.float32) for basis in bases]
    variances, axes = np.linalg.eigh(scatter(centred))
    rank = max(1, int((variances > 1e-10 * variances[-1]).sum()))
    return [axes[:, ::-1][:, :rank].astype(np.float32)]
