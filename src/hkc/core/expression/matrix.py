"""Read any kind of expression matrix, a block of rows at a time, as tidy float32 CSR."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from hkc.core.compute.arrays import check_sparse, is_lazy
from hkc.core.compute.parallel import blocks, thread_map

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc._types import Array, Matrix

_VALUES_PER_BLOCK = 2_000_000


def tidy(block: Matrix, *, copy: bool = True) -> sparse.csr_matrix:
    """The block with sorted indices, and neither duplicates nor stored zeros."""
    if not sparse.issparse(block):
        return sparse.csr_matrix(np.asarray(block, np.float32))
    check_sparse(block, "The expression matrix")
    block = sparse.csr_matrix(block.astype(np.float32, copy=copy))
    block.sum_duplicates()
    if not block.data.all():
        block.eliminate_zeros()
    return block


def _checked(block: sparse.csr_matrix, place: str, ignored: Array | None) -> sparse.csr_matrix:
    if ignored is not None and ignored.any():
        block.data[ignored[block.indices]] = 0
        block.eliminate_zeros()
    if not np.isfinite(block.data).all():
        raise ValueError(
            f"`{place}` has missing or non-finite values (NaN or inf). Replace them, or remove those spots. "
            "If they come from joining different panels, name the sections with `library_key`."
        )
    return block


def _sliceable(chunk: Matrix) -> Matrix:
    check_sparse(chunk, "A chunk of the matrix")
    return chunk.tocsr() if sparse.issparse(chunk) else np.asarray(chunk)


def _stack(parts: list[Matrix]) -> Matrix:
    return sparse.vstack(parts, format="csr") if sparse.issparse(parts[0]) else np.vstack(parts)


class Scaling(NamedTuple):
    """The means and standard deviations that `scanpy.pp.scale` took out."""

    mean: Array
    std: Array


@dataclass(frozen=True)
class Expression:
    """The rows `rows` (ascending) of a matrix in memory, on disk or in Dask."""

    matrix: Matrix
    rows: Array
    place: str
    #: What `scanpy.pp.scale` recorded, if anything.
    scaling: Scaling | None = None
    #: The mask of the genes that read as zeros, whatever they hold.
    ignored: Array | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def values_per_row(self) -> float:
        """About how many non-zero values a row has."""
        first = self.take(np.arange(min(len(self), 200)))
        return max(first.nnz / first.shape[0], 1)

    def take(self, positions: Array | None = None) -> sparse.csr_matrix:
        """Some of the rows, in the given order; by default all."""
        return _checked(self.unchecked(positions), self.place, self.ignored)

    def unchecked(self, positions: Array | None = None) -> sparse.csr_matrix:
        """The same with any NaN."""
        rows = self.rows if positions is None else self.rows[positions]
        if is_lazy(self.matrix):
            from hkc.core.compute.lazy import fetch_rows

            return tidy(fetch_rows(self.matrix, rows, _sliceable, _stack))
        if sparse.issparse(self.matrix):
            return tidy(self.matrix[rows], copy=False)
        order = np.argsort(rows)
        return _stack([self._read(part) for part in self._parts(rows[order])])[np.argsort(order)]

    def map(self, function: Callable[[sparse.csr_matrix], Array], width: int) -> Any:
        """Stack ``function(block)``. A Dask matrix gives a Dask array."""
        if is_lazy(self.matrix):
            from hkc.core.compute.lazy import map_rows

            return map_rows(partial(_map_chunk, function, self.place, self.ignored), self.matrix, self.rows, width)
        out = np.empty((len(self), width), np.float32)

        def fill(rows: Array) -> None:
            start = np.searchsorted(self.rows, rows[0])
            out[start : start + len(rows)] = function(_checked(self._read(rows), self.place, self.ignored))

        thread_map(fill, self._parts(self.rows), "reading expression")
        return out

    def _parts(self, rows: Array) -> list[Array]:
        """Cut ascending rows by windows of the matrix that are small enough to read at once."""
        n, width = self.matrix.shape
        if sparse.issparse(self.matrix):
            width = self.matrix.nnz / n
        window = int(np.clip(_VALUES_PER_BLOCK / max(width, 1), 256, 16_384))
        return [part for part in np.split(rows, np.searchsorted(rows, np.arange(window, n, window))) if len(part)]

    def _read(self, rows: Array) -> sparse.csr_matrix:
        block = self.matrix[int(rows[0]) : int(rows[-1]) + 1]
        check_sparse(block, f"`{self.place}`")
        return tidy(block if block.shape[0] == len(rows) else block[rows - rows[0]])


def _map_chunk(function: Callable[..., Array], place: str, ignored: Array | None, chunk: Matrix, rows: Array) -> Array:
    chunk = _sliceable(chunk)
    return np.vstack([function(_checked(tidy(chunk[rows[part]]), place, ignored)) for part in blocks(len(rows), 8192)])
