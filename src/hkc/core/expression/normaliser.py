"""From a block of expression to the normalised values of the chosen genes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc.core.expression.rows import row_totals, scaled, select_columns
from hkc.core.expression.values import Values, normalise

if TYPE_CHECKING:
    from scipy import sparse

    from hkc._types import Array, Matrix
    from hkc.core.expression.sctransform import NoiseModel


class Chosen(NamedTuple):
    """The decoded values of the chosen genes, and each spot's total."""

    counts: sparse.csr_matrix
    totals: Array


@dataclass(frozen=True)
class Normaliser:
    """Turns a block of expression into the normalised values of the chosen genes."""

    values: Values
    #: 1 for each gene that counts towards a spot's total.
    counted: Array
    target: float
    genes: Array
    ceiling: Array | None = None
    noise_model: NoiseModel | None = None

    def choose(self, block: sparse.csr_matrix) -> Chosen:
        """Decode a block, and keep the chosen genes."""
        block = self.values.decode(block)
        totals = row_totals(block, self.counted) if self.values.linear else np.zeros(block.shape[0])
        return Chosen(select_columns(block, self.genes), totals)

    def __call__(self, chosen: Chosen) -> Matrix:
        """The normalised values."""
        counts = chosen.counts
        if self.noise_model is not None:
            return self.noise_model.residuals(counts.toarray(), chosen.totals)
        return self.capped(normalise(counts, chosen.totals, self.target) if self.values.linear else counts)

    def capped(self, block: sparse.csr_matrix) -> sparse.csr_matrix:
        """Limit each gene to its ceiling."""
        return block if self.ceiling is None else scaled(block, ceiling=self.ceiling)
