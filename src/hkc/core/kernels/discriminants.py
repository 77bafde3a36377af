"""Soft partitions whose cells are given: linear discriminants on the WL embedding, one set a view."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hkc.core import constants
from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.kernels.fitted import fitted_levels
from hkc.core.kernels.scores import probabilities
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from hkc._types import Array, Matrix
    from hkc.core.space.graph import Graph

_ROWS_PER_BLOCK = 1000


def one_hot(labels: Array, k: int) -> sparse.csr_matrix:
    """One row a spot, with 1 in the column of its label."""
    n = len(labels)
    return sparse.csr_matrix((np.ones(n, np.float32), labels, np.arange(n + 1)), (n, k))


def _embedded(levels: dict[int, Array], view: slice, rows: slice = slice(None)) -> Array:
    return np.hstack([levels[h][rows, view] for h in sorted(levels)])


@dataclass(frozen=True)
class Discriminants:
    """They see all levels at once, and so learn whether a region is a thin layer or shows only when pooled."""

    views: list[slice]
    #: For each view, as (column of the embedding, region) and (region,).
    weights: list[Array]
    biases: list[Array]

    @classmethod
    def fit(
        cls,
        levels: dict[int, Array],
        views: list[slice],
        shares: Matrix,
        priors: Array | None = None,
        shrinkage: float | None = None,
    ) -> Discriminants:
        """`shares` has one row a spot and one column a region. Regions have one covariance.

        They are as likely as `priors` say, or else as they are large.
        """
        sizes = np.asarray(shares.sum(axis=0), np.float64).ravel()
        offsets = np.where(sizes > 1e-3, np.log(np.maximum(sizes if priors is None else priors, 1e-3)), -1e30)

        def discriminant(view: slice) -> tuple[Array, Array]:
            points = _embedded(levels, view)
            means = (shares.T @ points) / np.maximum(sizes, 1e-3)[:, None]
            scatter = (points.T @ points).astype(np.float64) / len(points)
            within = scatter - (means.T * sizes) @ means / len(points)
            ridge = ((shrinkage or constants.SHRINKAGE) * max(np.trace(within), 0) + 1e-5 * np.trace(scatter)) / len(
                within
            ) + 1e-30
            weights = np.linalg.solve(within + ridge * np.eye(len(within)), means.T)
            return weights.astype(np.float32), (offsets - 0.5 * (weights * means.T).sum(axis=0)).astype(np.float32)

        fitted = thread_map(discriminant, views)
        return cls(views, [weights for weights, _ in fitted], [bias for _, bias in fitted])

    def __call__(self, levels: dict[int, Array]) -> Array:
        """Each spot's probability of each region, as a mean over the views."""
        out = np.empty((len(levels[0]), len(self.biases[0])), np.float32)

        def vote(rows: slice) -> None:
            # As (region, spot): spots take the place of partitions, so that they fill the vectors.
            votes = np.zeros(out[rows].T.shape, np.float32)
            for view, weights, bias in zip(self.views, self.weights, self.biases, strict=True):
                votes += probabilities((weights.T @ _embedded(levels, view, rows).T)[None], bias[:, None])[0]
            out[rows] = votes.T / len(self.views)

        thread_map(vote, blocks(len(out), _ROWS_PER_BLOCK))
        return out

    def on_graph(self, attributes: Array, graph: Graph, n_hops: int) -> Array:
        """The same from the attributes alone. Pooling the scores in their place is quicker for a few regions."""
        levels, k = fitted_levels(n_hops), len(self.biases[0])
        weights = np.zeros((len(levels), attributes.shape[1], len(self.views), k), np.float32)
        for number, (view, own) in enumerate(zip(self.views, self.weights, strict=True)):
            weights[:, view, number] = own.reshape(len(levels), -1, k)
        scores = np.zeros((len(attributes), len(self.views) * k), np.float32)
        for own, steps in zip(weights[::-1], np.diff(levels, prepend=0)[::-1], strict=True):
            scores = smooth(scores + attributes @ own.reshape(len(own), -1), graph, steps, overwrite=True)
        by_view = scores.T.reshape(len(self.views), k, -1)
        votes = (probabilities(own[None], bias[:, None])[0] for own, bias in zip(by_view, self.biases, strict=True))
        return np.ascontiguousarray(np.asarray(sum(votes)).T / np.float32(len(self.views)))
