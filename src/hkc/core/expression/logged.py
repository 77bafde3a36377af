"""Expression as people read it: normalised and logged, gene by gene."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.expression.matrix import Expression
from hkc.core.expression.rows import row_totals
from hkc.core.expression.values import AS_GIVEN, Values, judge_values, normalise, typical_total

if TYPE_CHECKING:
    import pandas as pd

    from hkc._types import Array
    from hkc.core.expression.source import Source


@dataclass(frozen=True)
class Logged:
    """Reads any rows of a source as normalised logarithms of the genes that count."""

    expression: Expression
    values: Values
    genes: Array
    names: pd.Index
    target: float

    @classmethod
    def of(cls, source: Source, rows: Array) -> Logged:
        """Judge the values by some of `rows`."""
        normalization = "none" if source.kind == AS_GIVEN.description else "auto"
        expression, genes = source.restored(normalization).expression, np.flatnonzero(source.masks.counted)
        sample = expression.take(rows[:: max(1, len(rows) // 5000)])
        values = judge_values(sample, expression.scaling, normalization, source.kind)
        return cls(
            expression, values, genes, source.names[genes], typical_total(row_totals(values.decode(sample)[:, genes]))
        )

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
