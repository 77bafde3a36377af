"""The kinds of values that a modality may hold, each with its preparation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from hkc.core.compute.arrays import is_lazy, take_rows
from hkc.core.compute.parallel import blocks

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc._types import Array

#: What the genes, or `use_rep`, are called among the modalities.
EXPRESSION = "expression"
_VALUES_PER_BLOCK, _ROWS_TO_JUDGE = 2_000_000, 5000


@dataclass(frozen=True)
class Kind:
    """How to make some values comparable between spots."""

    name: str
    #: From the values, and each column's usual level.
    prepare: Callable[[Array, Array], Array]
    #: Whether an instrument measured them, so that columns have their own units and batches their own effects.
    measured: bool = True


def _over_background(values: Array, levels: Array) -> Array:
    """Linear up to the usual level, which is mostly background, and a logarithm beyond."""
    return np.arcsinh(values / levels)


def _log_ratios(values: Array, levels: Array) -> Array:
    """Less what a spot has more of in all columns, which is how well it was captured."""
    logs = _over_background(values, levels)
    return logs - logs.mean(axis=1, keepdims=True) * (logs.shape[1] > 2)


CATEGORIES = Kind("categories", lambda values, _: values, measured=False)
SHARES = Kind("shares", lambda values, _: np.sqrt(values.clip(0)), measured=False)
COUNTS = Kind("counts", _log_ratios)
INTENSITIES = Kind("intensities", _over_background)
FEATURES = Kind("features", lambda values, _: values)


def kind_of(values: Array) -> Kind:
    """Tell the kind from some complete rows."""
    if values.min(initial=0) < 0:
        return FEATURES
    if values.shape[1] > 1 and any(np.allclose(values.sum(axis=1), whole, rtol=0.02) for whole in (1, 100)):
        return SHARES
    return COUNTS if (values == np.rint(values)).all() else INTENSITIES


@dataclass(frozen=True)
class Modality:
    """The rows `rows` of a dense, sparse or Dask matrix. A spot lacks it if its row has a gap."""

    name: str
    matrix: Any
    rows: Array
    columns: pd.Index
    categorical: bool = False
    #: What the user wants it to count.
    share: float | None = None

    def take(self, spots: Array) -> Array:
        """The values as they were given, with NaN for what is missing."""
        rows = self.rows[spots]
        block: Any = take_rows(self.matrix, rows) if is_lazy(self.matrix) else self.matrix[rows]
        values = np.array(block.toarray() if sparse.issparse(block) else block, np.float32)
        if self.categorical:
            values[~values.any(axis=1)] = np.nan
        return values

    def parts(self, spots: Array) -> list[Array]:
        """`spots` in chunks that are small enough to take at once."""
        return [spots[part] for part in blocks(len(spots), 1 + _VALUES_PER_BLOCK // len(self.columns))]

    @cached_property
    def present(self) -> Array:
        """The spots that have it. A row of zeros among shares is a gap too."""

        def whole(spots: Array) -> Array:
            values = self.take(spots)
            return np.array([np.isfinite(values).all(axis=1), values.any(axis=1)])

        if self.categorical:
            return np.flatnonzero(np.diff(self.matrix.indptr)[self.rows])
        finite, filled = np.hstack([whole(part) for part in self.parts(np.arange(len(self.rows)))])
        some = np.flatnonzero(finite & filled)
        shares = len(some) and kind_of(self.take(some[:: 1 + len(some) // _ROWS_TO_JUDGE])) is SHARES
        return some if shares else np.flatnonzero(finite)

    @cached_property
    def _judged(self) -> tuple[Kind, Array]:
        values = self.take(self.present[:: 1 + len(self.present) // _ROWS_TO_JUDGE])
        if (kind := CATEGORIES if self.categorical else kind_of(values)) not in (COUNTS, INTENSITIES):
            return kind, np.ones(1)
        return kind, np.array([np.median(own[own > 0]) if own.any() else 1 for own in values.T], np.float32)

    @property
    def kind(self) -> Kind:
        """What it holds."""
        return self._judged[0]

    def prepared(self, spots: Array) -> Array:
        """The values of spots that have it, ready to compare."""
        return self.kind.prepare(self.take(spots), self._judged[1])
