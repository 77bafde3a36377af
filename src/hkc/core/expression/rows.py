"""Sums and products of a float32 CSR matrix, on all threads."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from hkc.core.compute.parallel import blocks, share_rows, thread_map
from hkc.core.compute.simd import aligned, widened
from hkc.core.expression import _loops

if TYPE_CHECKING:
    from hkc._types import Array, Matrix

_VALUES_PER_CHUNK, _MAX_CHUNKS = 300_000, 8


class Rows(NamedTuple):
    """The arrays of a CSR matrix. Unsigned, they spare the loops a test for negative indices."""

    indptr: Array
    indices: Array
    data: Array

    @classmethod
    def of(cls, matrix: sparse.csr_matrix) -> Rows:
        """Share the memory of `matrix`, as far as its types allow."""
        indices = np.ascontiguousarray(matrix.indices, np.int32).view(np.uint32)
        return cls(matrix.indptr.astype(np.uint64), indices, np.ascontiguousarray(matrix.data, np.float32))

    def part(self, rows: slice) -> Rows:
        """Some rows, whose entries keep their places."""
        return self._replace(indptr=self.indptr[rows.start : rows.stop + 1])

    def chunks(self) -> list[slice]:
        """Rows to sum apart. Their borders, and so the rounding, do not depend on the number of threads."""
        n, count = len(self.indptr) - 1, min(_MAX_CHUNKS, 1 + len(self.data) // _VALUES_PER_CHUNK)
        return blocks(n, -(-n // count)) or [slice(0, 0)]


def times(matrix: Matrix, dense: Array) -> Array:
    """A dense or CSR matrix times a narrow dense one, in float32."""
    if not sparse.issparse(matrix):
        return matrix @ np.ascontiguousarray(dense, np.float32)
    rows, wide = Rows.of(matrix), widened(dense, _loops.COLUMNS)
    out = np.empty((matrix.shape[0], wide.shape[1]), np.float32)
    share_rows(lambda part: _loops.multiply(*rows.part(part), wide, out[part]), len(out), matrix.nnz)
    return out[:, : dense.shape[1]]


def transposed_times(matrix: Matrix, dense: Array) -> Array:
    """The same for the transpose of `matrix`."""
    if not sparse.issparse(matrix):
        return times(matrix.T, dense)
    rows, wide = Rows.of(matrix), widened(dense, _loops.COLUMNS)

    def add(part: slice) -> Array:
        (out := aligned(matrix.shape[1], wide.shape[1])).fill(0)
        _loops.add_transposed(*rows.part(part), wide[part], out)
        return out

    return np.asarray(sum(thread_map(add, rows.chunks())))[:, : dense.shape[1]]


def row_totals(matrix: sparse.csr_matrix, weights: Array | None = None) -> Array:
    """The sum of each row, with `weights` for the columns."""
    weights = np.ones(matrix.shape[1]) if weights is None else np.ascontiguousarray(weights, np.float64)
    if not sparse.issparse(matrix) or matrix.format != "csr" or matrix.dtype != np.float32:
        return matrix @ weights
    # SciPy would first copy all values to float64.
    _loops.add_rows(*Rows.of(matrix), weights, totals := np.empty(matrix.shape[0]))
    return totals


class ColumnMoments(NamedTuple):
    """The mean and the variance of each column."""

    mean: Array
    variance: Array


class ColumnSums(NamedTuple):
    """What one pass tells of each column."""

    moments: ColumnMoments
    n_entries: Array
    #: The sum of its values times their rows' weights.
    weighted: Array


def column_sums(matrix: sparse.csr_matrix, weights: Array | None = None) -> ColumnSums:
    """Sum each column, with `weights` for the rows."""
    rows, (n, width) = Rows.of(matrix), matrix.shape
    weights = np.ones(n) if weights is None else weights.astype(np.float64)

    def add(part: slice) -> Array:
        _loops.add_columns(*rows.part(part), weights[part], sums := np.zeros((width, 4)))
        return sums

    entries, total, squares, weighted = np.sum(thread_map(add, rows.chunks()), axis=0).T
    mean = total / n
    variance = squares / n - mean**2
    return ColumnSums(ColumnMoments(mean, np.where(variance > 1e-10 * mean**2, variance, 0)), entries, weighted)


def column_moments(matrix: Matrix) -> ColumnMoments:
    """The mean and the variance of each column, of a dense matrix too."""
    if sparse.issparse(matrix):
        return column_sums(matrix).moments
    return ColumnMoments(matrix.mean(axis=0, dtype=np.float64), matrix.var(axis=0, dtype=np.float64))


def with_values(matrix: sparse.csr_matrix, data: Array) -> sparse.csr_matrix:
    """A matrix with other values in the same places."""
    return sparse.csr_matrix((data, matrix.indices, matrix.indptr), matrix.shape)


def scaled(
    matrix: sparse.csr_matrix, factors: Array | float = 1, ceiling: Array | float = np.inf, *, log: bool = False
) -> sparse.csr_matrix:
    """Each value times its row's factor, up to its column's ceiling; with `log`, ``log1p`` of that."""
    rows, out = Rows.of(matrix), np.empty(len(matrix.data), np.float32)
    by_row, by_column = (np.full(n, x, np.float32) for n, x in zip(matrix.shape, (factors, ceiling), strict=True))

    def fill(part: slice) -> None:
        _loops.scale(*rows.part(part), by_row[part], by_column, out)
        if log:  # NumPy vectorises `log` on more processors than `log1p`
            own = out[matrix.indptr[part.start] : matrix.indptr[part.stop]]
            np.log(np.add(own, 1, out=own), out=own)

    thread_map(fill, rows.chunks())
    return with_values(matrix, out)


def select_columns(matrix: sparse.csr_matrix, columns: Array) -> sparse.csr_matrix:
    """The distinct `columns`, in that order; `matrix` itself if they are all."""
    n, width = matrix.shape
    if np.array_equal(columns, np.arange(width)):
        return matrix
    position, indptr = np.full(width, -1, np.int32), np.zeros(n + 1, np.int64)
    position[columns] = np.arange(len(columns))
    indices, data = np.empty(matrix.nnz, np.int32), np.empty(matrix.nnz, np.float32)
    _loops.select(*Rows.of(matrix), position, indptr[1:], indices, data)
    return sparse.csr_matrix((data[: indptr[-1]], indices[: indptr[-1]], indptr), (n, len(columns)))


class Products(NamedTuple):
    """Sums over the spots for each gene, and over the genes for each spot."""

    by_gene: Array
    by_spot: Array


def neighbour_products(values: sparse.csr_matrix, mean_operator: sparse.csr_matrix) -> Products:
    """Each value times the mean of its neighbours' values, summed by gene and by spot."""
    rows, edges, by_spot = Rows.of(values), Rows.of(mean_operator), np.empty(values.shape[0])

    def add(part: slice) -> Array:
        own, by_gene = np.zeros((2, values.shape[1]))
        _loops.lagged_products(*rows, *edges, part.start, own, by_gene, by_spot[part])
        return by_gene

    return Products(np.sum(thread_map(add, rows.chunks()), axis=0), by_spot)
