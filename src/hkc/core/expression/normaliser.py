"""From a block of expression to the normalised values of the chosen genes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from hkc.core.expression.values import Values, normalise

if TYPE_CHECKING:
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
        """Decode a block, which may be altered, and keep the chosen genes."""
        block = self.values.decode(block)
        return Chosen(self.columns(block), block @ self.counted if self.values.linear else np.zeros(block.shape[0]))

    def columns(self, block: sparse.csr_matrix) -> sparse.csr_matrix:
        """The chosen genes of a block."""
        return block if np.array_equal(self.genes, np.arange(block.shape[1])) else block[:, self.genes]

    def __call__(self, chosen: Chosen) -> Matrix:
        """The normalised values."""
        counts = chosen.counts
        if self.noise_model is not None:
            return self.noise_model.residuals(counts.toarray(), chosen.totals)
        block = sparse.csr_matrix((counts.data.copy(), counts.indices, counts.indptr), counts.shape)
        return self.capped(normalise(block, chosen.totals, self.target) if self.values.linear else block)

    def capped(self, block: sparse.csr_matrix) -> sparse.csr_matrix:
        """Limit each gene to its ceiling, in place."""
        if self.ceiling is not None:
            np.minimum(block.data, self.ceiling[block.indices], out=block.data)
        return block
