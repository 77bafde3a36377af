"""Mapped points, and the one interface that cores, tree and assignment use.

A mean map is a plain vector, scaled so that ``K(G, H)`` is the dot product of two of them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.spatial.distance import squareform

from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.compute.simd import padded
from hkc.core.kernels import _loops

if TYPE_CHECKING:
    from hkc._types import Array, Matrix

_ROWS_PER_BLOCK = 8192


class Features(ABC):
    """The feature map of some points under a kernel."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, rows: Array | slice) -> Features: ...

    @abstractmethod
    def sums(self, labels: Array, k: int) -> Array:
        """The sum of the feature vectors of each of `k` sets; label -1 is in none."""

    @abstractmethod
    def scores(self, means: Array) -> Array:
        """``K(x, G)`` for each point and each row of `means`."""

    @abstractmethod
    def to_matrix(self) -> Matrix:
        """The feature vectors as rows, for estimators that need them on a subset."""

    def loose_scores(self, means: Array) -> Array:
        """Scores for points that resemble no set at all."""
        return self.scores(means)

    def distances(self) -> Array:
        """``1 - kappa`` for each pair, in SciPy's condensed order."""
        matrix = self.to_matrix()
        return np.maximum(1 - squareform(matrix @ matrix.T, checks=False), 0).astype(np.float64)

    def means(self, labels: Array, k: int) -> Array:
        """The mean map of each of `k` sets."""
        return self.sums(labels, k) / np.maximum(set_sizes(labels, k), 1)[:, None]

    def similarity_to(self, members: Array) -> Array:
        """``K(x, G)`` for the one set that the mask `members` marks."""
        return self.scores(self.means(members.astype(np.int32) - 1, 1))[:, 0]


def set_sizes(labels: Array, k: int) -> Array:
    """The number of points in each of `k` sets; label -1 is in none."""
    return np.bincount(labels + 1, minlength=k + 1)[1:]


@dataclass(frozen=True)
class PartitionFeatures(Features):
    """One small integer a point and partition.

    A value below `psi` is the point's cell. A point outside its nearest centre's sphere has
    that centre's number plus `psi`, which counts as no cell.
    """

    cells: Array
    psi: int

    @staticmethod
    def dtype(psi: int) -> type:
        """The smallest type that holds the cells."""
        return np.uint8 if psi <= 128 else np.uint16

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: Array | slice) -> PartitionFeatures:
        return PartitionFeatures(self.cells[rows], self.psi)

    def counts(self, labels: Array, k: int) -> Array:
        """For each of `k` sets, its points in each cell, as (set, partition, cell)."""
        counts = np.zeros((k, self.cells.shape[1], 2 * self.psi), np.int32)
        _loops.count_cells(self.cells, labels.astype(np.int32, copy=False), counts)
        return counts

    def sums(self, labels: Array, k: int) -> Array:
        t = self.cells.shape[1]
        return self.counts(labels, k)[:, :, : self.psi].reshape(k, t * self.psi) / np.sqrt(t)

    def scores(self, means: Array) -> Array:
        k, t = len(means), self.cells.shape[1]
        tables = np.zeros((t, 2 * self.psi, k), np.float32)
        tables[:, : self.psi] = (means / np.sqrt(t)).T.reshape(t, self.psi, k)
        tables = padded(tables)
        out = np.empty((len(self), tables.shape[2]), np.float32)
        thread_map(
            lambda rows: _loops.sum_tables(self.cells[rows], tables, out[rows]), blocks(len(self), _ROWS_PER_BLOCK)
        )
        return out[:, :k]

    def similarity_to(self, members: Array) -> Array:
        table, shared = self.counts(members.astype(np.int32) - 1, 1)[0], np.empty(len(self))
        table[:, self.psi :] = 0
        _loops.sum_table(self.cells, table, shared)
        return shared / (len(table) * np.count_nonzero(members))

    def loose_scores(self, means: Array) -> Array:
        """Count each point as inside the sphere of its nearest centre."""
        return PartitionFeatures(self.cells % self.psi, self.psi).scores(means)

    def distances(self) -> Array:
        n, t = self.cells.shape
        shared = np.zeros(n * (n - 1) // 2, np.min_scalar_type(t))
        _loops.count_shared(np.ascontiguousarray(self.cells.T), self.psi, shared)
        return (t - shared) / t

    def to_matrix(self) -> sparse.csr_matrix:
        t = self.cells.shape[1]
        rows, partitions = np.nonzero(self.cells < self.psi)
        columns = partitions * self.psi + self.cells[rows, partitions]
        return sparse.csr_matrix((np.full(len(rows), t**-0.5), (rows, columns)), shape=(len(self), t * self.psi))


@dataclass(frozen=True)
class DenseFeatures(Features):
    """An explicit feature vector a point."""

    vectors: Array

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, rows: Array | slice) -> DenseFeatures:
        return DenseFeatures(self.vectors[rows])

    def sums(self, labels: Array, k: int) -> Array:
        return ((labels == np.arange(k)[:, None]).astype(np.float32) @ self.vectors).astype(np.float64)

    def scores(self, means: Array) -> Array:
        return self.vectors @ means.T.astype(np.float32)

    def to_matrix(self) -> Array:
        return self.vectors
