"""Expression as people read it: normalised and logged, gene by gene."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.expression.matrix import Expression, row_totals
from hkc.core.expression.values import Values, judge_values, normalise, typical_total

if TYPE_CHECKING:
    import pandas as pd
    from scipy import sparse

    from hkc._types import Array
    from hkc.core.expression.attributes import Source


@dataclass(frozen=True)
class Logged:
    """Reads any rows of a source as normalised logarithms of the genes that count."""

    expression: Expression
    values: Values
    genes: Array
    names: pd.Index
    target: float

    @classmethod
    def of(cls, source: Source, rows: Array, normalization: str) -> Logged:
        """Judge the values by some of `rows`."""
        expression, genes = source.restored(normalization).expression, np.flatnonzero(source.masks.counted)
        sample = expression.take(rows[:: max(1, len(rows) // 5000)])
        values = judge_values(sample, expression.scaling, normalization)
        return cls(
            expression, values, genes, source.names[genes], typical_total(row_totals(values.decode(sample)[:, genes]))
        )

    def decoded(self, rows: Array) -> sparse.csr_matrix:
        """The values before normalising."""
        block = self.values.decode(self.expression.take(rows))
        return block if len(self.genes) == block.shape[1] else block[:, self.genes]

    def take(self, rows: Array) -> sparse.csr_matrix:
        """The values of `rows`, in that order."""
        block = self.decoded(rows)
        return normalise(block, row_totals(block), self.target) if self.values.linear else block
