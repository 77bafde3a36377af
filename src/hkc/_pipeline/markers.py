"""The genes that part two sets of spots, such as the sides of a split. In a study, within its samples."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from hkc._data import logg
from hkc.core.compute.parallel import thread_map
from hkc.core.differential import moderated_test, response
from hkc.core.expression.markers import compare_sides, separation
from hkc.core.expression.values import holds_counts
from hkc.core.modalities.kinds import EXPRESSION, FEATURES, Modality
from hkc.core.space.graph import members

if TYPE_CHECKING:
    from hkc._data.result.base import Result
    from hkc._types import Array
    from hkc.core.expression.logged import Logged

#: A sample has a side if it has this many spots there.
MIN_SPOTS = 10
#: Fewer samples are too few replicates to rank by.
MIN_SAMPLES = 3


@dataclass(frozen=True)
class Ranker:
    """Ranks genes between two masks of spots."""

    #: Each spot's sample, or -1.
    samples: Array
    #: A larger side is represented by about this many random spots.
    max_spots: int
    method: str = "wilcoxon"

    @cached_property
    def _shuffled(self) -> list[Array]:
        order = np.random.default_rng(0).permutation(len(self.samples))
        return [order[own] for own in members(self.samples[order] + 1)[1:]]

    def pairs(self, left: Array, right: Array) -> list[tuple[Array, Array]]:
        """The spots of both sides in each sample that has both, in random order."""
        pairs = [(rows[left[rows]], rows[right[rows]]) for rows in self._shuffled]
        return pairs if len(pairs) == 1 else [pair for pair in pairs if min(map(len, pair)) >= MIN_SPOTS]

    def sides(self, left: Array, right: Array) -> list[Array]:
        """The spots to compare. In a study, only samples that have both sides count, if there are any."""
        if not (pairs := self.pairs(left, right)):
            rng = np.random.default_rng(0)
            return [np.sort(rng.permutation(np.flatnonzero(side))[: self.max_spots]) for side in (left, right)]
        # Each sample makes up as much of one side as of the other.
        sizes = np.array([[len(side) for side in pair] for pair in pairs])
        shares = (sizes / sizes.sum(axis=0).clip(1)).min(axis=1)
        totals = np.minimum(sizes.sum(axis=0), self.max_spots / max(shares.sum(), 1e-9))
        taken = np.rint(np.outer(shares, totals)).astype(int)
        return [
            np.sort(np.concatenate([own[i][:n] for own, n in zip(pairs, taken[:, i], strict=True)])) for i in (0, 1)
        ]

    def genes(self, logged: Logged, left: Array, right: Array) -> pd.DataFrame | None:
        """One row a gene. Counts of several samples get the paired test of differential expression."""
        if len(pairs := self.pairs(left, right)) >= MIN_SAMPLES and holds_counts(logged.values):
            samples, sides = np.full((2, len(left)), -1, np.int32)
            for sample, pair in enumerate(pairs):
                for side, rows in enumerate(pair):
                    samples[rows[: self.max_spots]], sides[rows[: self.max_spots]] = sample, side
            counts = logged.sums_by_sample(samples, sides, (len(pairs), 2)).counts
            table = moderated_test(response(counts), np.ones((len(pairs), 1)))
            return table[["scores", "logfoldchanges", "pvals", "pvals_adj"]]
        if min(map(len, spots := self.sides(left, right))) < 2:
            return None
        return compare_sides(logged.take(np.concatenate(spots)), len(spots[0]), self.method)


def rank_markers(
    logged: Logged | None, modalities: list[Modality], result: Result, ranker: Ranker, hidden: Any, n_genes: int
) -> pd.DataFrame | None:
    """One row a split, side and gene, the strongest first. With `modalities`, their columns follow the genes.

    `hidden` may be the mask of the genes that are not listed.
    """
    having = [np.isin(np.arange(len(result.leaves)), modality.present) for modality in modalities]
    between_samples = []

    def best(table: pd.DataFrame, names: pd.Index) -> pd.DataFrame:
        table = table.assign(names=names.to_numpy(object)[table.index])[["names", *table.columns]]
        right = table.assign(side="right", scores=-table["scores"], logfoldchanges=-table["logfoldchanges"])
        sides = table.assign(side="left"), right
        return pd.concat([own[own["scores"] > 0].nlargest(n_genes, "scores") for own in sides])

    def rank(number: int) -> list[pd.DataFrame]:
        left, right = (np.isin(result.leaves, side) for side in result.tree.splits[number - 1])
        tables = []
        if logged is not None and (table := ranker.genes(logged, left, right)) is not None:
            tables.append(best(table[~hidden] if np.any(hidden) else table, logged.names))
            if modalities:
                sides = ranker.sides(left, right)
                apart = separation(logged.take(np.concatenate(sides)), len(sides[0]))
                tables[0] = tables[0].assign(modality=EXPRESSION, separation=apart)
        for modality, known in zip(modalities, having, strict=True):
            if min(map(len, sides := ranker.sides(left & known, right & known))) > 1:
                means = [modality.take(side).mean(axis=0).clip(0) + 1e-9 for side in sides]
                values = sparse.csr_matrix(modality.prepared(np.concatenate(sides)))
                table = compare_sides(values, len(sides[0]), ranker.method)
                table["logfoldchanges"] = np.nan if modality.kind is FEATURES else np.log2(means[0] / means[1])
                apart = separation(values, len(sides[0]))
                tables.append(
                    best(table, modality.columns.astype(str)).assign(modality=modality.name, separation=apart)
                )
        if tables and not ranker.pairs(left, right):
            between_samples.append(number)
        return [table.assign(split=number) for table in tables]

    tables = [table for own in thread_map(rank, range(1, result.tree.n_leaves), "ranking genes") for table in own]
    if between_samples:
        logg.warning(
            f"no sample has both sides of the splits {sorted(between_samples)}, so their genes also mark samples"
        )
    return pd.concat(tables, ignore_index=True) if tables else None
