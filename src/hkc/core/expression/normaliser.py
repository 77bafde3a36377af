"""From a block of expression to the normalised values of the chosen genes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc.core.expression.values import Values, normalise

if TYPE_CHECKING:
    from scipy import sparse

    from hkc._types import Array, Matrix
    from hkc.core.expression.sctransform import NoiseModel


class Normalised(NamedTuple):
    """Values, and the logarithm of each spot's total."""

    values: Matrix
    depth: Array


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

    def __call__(self, block: sparse.csr_matrix) -> Normalised:
        """May alter `block`."""
        block = self.values.decode(block)
        totals = block @ self.counted if self.values.linear else np.zeros(block.shape[0])
        return Normalised(self.of_decoded(block, totals), np.log1p(totals))

    def of_decoded(self, block: sparse.csr_matrix, totals: Array) -> Matrix:
        """The values, from a block that is decoded already and stays as it is."""
        block = block.copy() if np.array_equal(self.genes, np.arange(block.shape[1])) else block[:, self.genes]
        if self.noise_model is not None:
            return self.noise_model.residuals(block.toarray(), totals)
        if self.values.linear:
            block = normalise(block, totals, self.target)
        return self.capped(block)

    def capped(self, block: sparse.csr_matrix) -> sparse.csr_matrix:
        """Limit each gene to its ceiling, in place."""
        if self.ceiling is not None:
            np.minimum(block.data, self.ceiling[block.indices], out=block.data)
        return block
