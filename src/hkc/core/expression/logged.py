"""Expression as people read it: normalised and logged, gene by gene."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.expression.matrix import Expression
from hkc.core.expression.rows import row_totals
from hkc.core.expression.values import AS_GIVEN, Values, judge_values, normalise, typical_total

if TYPE_CHECKING:
    from collections.abc import Callable

    import pandas as pd

    from hkc._types import Array
    from hkc.core.expression.source import Source


class Pseudobulk(NamedTuple):
    """Summed values as (sample, group, gene), and the number of spots as (sample, group)."""

    counts: Array
    sizes: Array


@dataclass(frozen=True)
class Logged:
    """Reads any rows of a source as normalised logarithms of the genes that count."""

    expression: Expression
    values: Values
    genes: Array
    names: pd.Index
    target: float
    #: Whether the counts are rebuilt from scaled values.
    rebuilt: bool = False

    @classmethod
    def of(cls, source: Source, rows: Array) -> Logged:
        """Judge the values by some of `rows`."""
        normalization = "none" if source.kind == AS_GIVEN.description else "auto"
        expression, genes = source.restored(normalization).expression, np.flatnonzero(source.masks.counted)
        sample = expression.take(rows[:: max(1, len(rows) // 5000)])
        values = judge_values(sample, expression.scaling, normalization, source.kind)
        target = typical_total(row_totals(values.decode(sample)[:, genes]))
        rebuilt = values.scaling is not None or expression.matrix is not source.expression.matrix
        return cls(expression, values, genes, source.names[genes], target, rebuilt)

    def decoded(self, rows: Array) -> sparse.csr_matrix:
        """The values before normalising."""
        return self._decoded(self.expression.take(rows))

    def _decoded(self, block: sparse.csr_matrix) -> sparse.csr_matrix:
        block = self.values.decode(block)
        return block if len(self.genes) == block.shape[1] else block[:, self.genes]

    def take(self, rows: Array) -> sparse.csr_matrix:
        """The values of `rows`, in that order."""
        return self.of_block(self.expression.take(rows))

    def of_block(self, block: sparse.csr_matrix) -> sparse.csr_matrix:
        """The same for rows that have been read."""
        block = self._decoded(block)
        return normalise(block, row_totals(block), self.target) if self.values.linear else block

    def detached(self) -> Logged:
        """Without the matrix, to be sent to where its blocks are."""
        return replace(self, expression=replace(self.expression, matrix=None, rows=self.expression.rows[:0]))

    def map(self, function: Callable[[sparse.csr_matrix], Array], rows: Array) -> Array:
        """Stack `function` of blocks of `rows`, before normalising."""
        return np.concatenate(thread_map(lambda part: function(self.decoded(rows[part])), blocks(len(rows), 8192)))

    def sums_by_sample(
        self, samples: Array, groups: Array, shape: tuple[int, int], *, seen: bool = False
    ) -> Pseudobulk:
        """For as many samples and groups as `shape` says. A spot with -1 in either is in none."""
        cells = np.where((samples >= 0) & (groups >= 0), samples.astype(np.int64) * shape[1] + groups, -1)
        sizes = np.bincount(cells + 1, minlength=shape[0] * shape[1] + 1)[1:]
        return Pseudobulk(self.sums(cells, len(sizes), seen=seen).reshape(*shape, -1), sizes.reshape(shape))

    def sums(self, groups: Array, k: int, *, seen: bool = False) -> Array:
        """The sums of the values before normalising, in each of `k` groups of rows; -1 is in none.

        With `seen`, each value above 0 counts as 1.
        """
        rows, sums, width = np.flatnonzero(groups >= 0), np.zeros((k, len(self.genes))), len(self.genes)

        def add(block: slice) -> tuple[Array, Array]:
            values, (present, own) = self.decoded(rows[block]), np.unique(groups[rows[block]], return_inverse=True)
            cells = np.repeat(own * width, np.diff(values.indptr)) + values.indices
            return present, np.bincount(cells, values.data > 0 if seen else values.data, len(present) * width)

        parts = blocks(len(rows), 8192)
        for batch in blocks(len(parts), 8):
            for present, found in thread_map(add, parts[batch]):
                sums[present] += found.reshape(-1, width)
        return sums
