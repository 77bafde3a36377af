"""From scores, laid out as (point, cell, partition), to cells or their probabilities."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc.core.compute.lanes import LANES, padded
from hkc.core.kernels import _loops

if TYPE_CHECKING:
    from hkc._types import Array


class Best(NamedTuple):
    """For each point and partition, the first cell with the highest score, and that score."""

    cells: Array
    scores: Array


def best_cells(scores: Array, bias: Array) -> Best:
    """The cells that ``scores + bias`` favours."""
    if (t := scores.shape[2]) < LANES:
        scores, bias = padded(scores), padded(bias)
    cells, best = np.empty((2, len(scores), scores.shape[2]), np.float32)
    _loops.best_cell(np.ascontiguousarray(scores), np.ascontiguousarray(bias, np.float32), cells, best)
    return Best(cells[:, :t].astype(np.int16), best[:, :t])


def probabilities(scores: Array, bias: Array) -> Array:
    """The softmax of ``scores + bias`` over the cells. May overwrite `scores`.

    `bias` has one column for all partitions, or one for each if they are at most `LANES`.
    """
    _loops.softmax(out := padded(scores), np.repeat(bias, LANES, axis=1) if bias.shape[1] == 1 else padded(bias))
    return out[:, :, : scores.shape[2]]
