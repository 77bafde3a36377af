"""The genes that part the two sides of each split."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from hkc.core.compute.parallel import thread_map
from hkc.core.expression.logged import Logged
from hkc.core.expression.markers import compare_sides, separation
from hkc.core.modalities.kinds import EXPRESSION, FEATURES, Modality

if TYPE_CHECKING:
    from hkc._data.result.base import Result
    from hkc._types import Array
    from hkc.core.expression.source import Source


def read_logged(source: Source, result: Result) -> Logged:
    """The expression of the labelled spots."""
    return Logged.of(source, np.flatnonzero(result.leaves >= 0))


def rank_markers(
    logged: Logged | None,
    modalities: list[Modality],
    result: Result,
    hidden: Any,
    *,
    method: str,
    n_genes: int,
    max_spots: int,
) -> pd.DataFrame | None:
    """One row a split, side and gene, the strongest first. With `modalities`, their columns follow the genes.

    `hidden` may be the mask of the genes that are not listed.
    """
    order = np.random.default_rng(0).permutation(len(result.leaves))
    shuffled = result.leaves[order]
    having = [np.isin(order, modality.present) for modality in modalities]

    def sides_of(number: int, known: Array | bool = True) -> list[Array]:
        wanted = (known & (shuffled >= side[0]) & (shuffled <= side[-1]) for side in result.tree.splits[number - 1])
        return [np.sort(order[own][:max_spots]) for own in wanted]

    def ranked(name: str, values: sparse.csr_matrix, n_left: int, names: pd.Index, folds: Any = None) -> pd.DataFrame:
        table = compare_sides(values, n_left, method)
        table = table if folds is None else table.assign(logfoldchanges=folds)
        table.insert(0, "names", names.to_numpy(object))
        table = table[~hidden] if name == EXPRESSION and np.any(hidden) else table
        right = table.assign(side="right", scores=-table["scores"], logfoldchanges=-table["logfoldchanges"])
        best = pd.concat(
            [own[own["scores"] > 0].nlargest(n_genes, "scores") for own in (table.assign(side="left"), right)]
        )
        return best.assign(modality=name, separation=separation(values, n_left)) if modalities else best

    def rank(number: int) -> list[pd.DataFrame]:
        tables = []
        if logged is not None and min(map(len, sides := sides_of(number))) > 1:
            tables.append(ranked(EXPRESSION, logged.take(np.concatenate(sides)), len(sides[0]), logged.names))
        for modality, known in zip(modalities, having, strict=True):
            if min(map(len, sides := sides_of(number, known))) > 1:
                left, right = (modality.take(side).mean(axis=0).clip(0) + 1e-9 for side in sides)
                folds = np.nan if modality.kind is FEATURES else np.log2(left / right)
                values = sparse.csr_matrix(modality.prepared(np.concatenate(sides)))
                tables.append(ranked(modality.name, values, len(sides[0]), modality.columns.astype(str), folds))
        return [table.assign(split=number) for table in tables]

    tables = [table for own in thread_map(rank, range(1, result.tree.n_leaves), "ranking genes") for table in own]
    return pd.concat(tables, ignore_index=True) if tables else None
