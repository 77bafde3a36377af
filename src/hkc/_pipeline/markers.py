"""The genes that part the two sides of each split."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._data.markers import rank_two_sides
from hkc.core.compute.progress import track
from hkc.core.expression.matrix import row_totals
from hkc.core.expression.values import judge_values, normalise, typical_total

if TYPE_CHECKING:
    from hkc._data.result import Result
    from hkc.core.expression.attributes import Source


def rank_markers(
    source: Source, result: Result, normalization: str, *, method: str, n_genes: int, max_spots: int
) -> pd.DataFrame | None:
    """One row a split, side and gene."""
    rng, expression = np.random.default_rng(0), source.expression
    sample = expression.take(np.sort(rng.permutation(np.flatnonzero(result.leaves >= 0))[:max_spots]))
    values = judge_values(sample, expression.scaling, normalization)
    target = typical_total(row_totals(values.decode(sample)))
    tables = []
    for number, split in enumerate(track(result.tree.splits, len(result.tree.splits), "ranking genes"), 1):
        sides = [rng.permutation(np.flatnonzero(np.isin(result.leaves, side)))[:max_spots] for side in split]
        if min(map(len, sides)) >= 2:
            block = values.decode(expression.take(np.concatenate(sides)))
            block = normalise(block, row_totals(block), target) if values.linear else block
            tables.append(
                rank_two_sides(block, len(sides[0]), source.names.to_numpy(), method, n_genes).assign(split=number)
            )
    return pd.concat(tables, ignore_index=True) if tables else None
