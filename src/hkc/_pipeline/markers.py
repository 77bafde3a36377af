"""The genes that part the two sides of each split."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc.core.compute.parallel import thread_map
from hkc.core.expression.logged import Logged
from hkc.core.expression.markers import compare_sides

if TYPE_CHECKING:
    from hkc._data.result import Result
    from hkc.core.expression.attributes import Source


def read_logged(source: Source, result: Result) -> Logged:
    """The expression of the labelled spots."""
    return Logged.of(source, np.flatnonzero(result.leaves >= 0))


def rank_markers(
    logged: Logged, result: Result, *, method: str = "wilcoxon", n_genes: int, max_spots: int
) -> pd.DataFrame | None:
    """One row a split, side and gene, the strongest first."""
    order = np.random.default_rng(0).permutation(len(result.leaves))
    shuffled = result.leaves[order]

    def rank(number: int) -> pd.DataFrame | None:
        sides = [
            np.sort(order[(shuffled >= side[0]) & (shuffled <= side[-1])][:max_spots])
            for side in result.tree.splits[number - 1]
        ]
        if min(map(len, sides)) < 2:
            return None
        table = compare_sides(logged.take(np.concatenate(sides)), len(sides[0]), method)
        table.insert(0, "names", logged.names.to_numpy())
        left, right = (
            table.assign(side="left"),
            table.assign(side="right", scores=-table["scores"], logfoldchanges=-table["logfoldchanges"]),
        )
        return pd.concat([side[side["scores"] > 0].nlargest(n_genes, "scores") for side in (left, right)]).assign(
            split=number
        )

    tables = [table for table in thread_map(rank, range(1, result.tree.n_leaves), "ranking genes") if table is not None]
    return pd.concat(tables, ignore_index=True) if tables else None
