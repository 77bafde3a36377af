"""Genes, columns and markers, in the form that the front end draws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hkc._data.annotation.viewer.snapshot import packed
from hkc._data.display.layers import Layer
from hkc._data.read.expression import is_mito_or_ribo
from hkc._data.result.regions import node_names
from hkc.core.compute.parallel import blocks
from hkc.core.malignancy.genome import gene_table
from hkc.core.modalities.kinds import EXPRESSION

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from hkc._data.result.base import Result
    from hkc._pipeline.markers import Ranker
    from hkc._types import Array
    from hkc.core.expression.logged import Logged

#: The code of the top of the colour bar. Those above it, to 255, tell the rest of the values apart for the readout.
_TOP = 201


def layer_values(layer: Layer, rows: Array | slice = slice(None), stride: int = 1) -> dict[str, Any]:
    """One layer of the map."""
    if layer.categories is not None:
        codes = packed((layer.values[rows] + 1).astype("<u2"))
        return {"codes": codes, "categories": layer.categories, "colours": layer.colours}
    low, high = layer.limits
    levels = np.r_[np.linspace(low, high, _TOP), np.zeros(255 - _TOP)]
    levels[_TOP - 1 :] = np.linspace(high, layer.values[np.isfinite(layer.values)].max(initial=high), 256 - _TOP)
    values = layer.values[rows]
    steps = np.where(np.isfinite(values), np.searchsorted((levels[1:] + levels[:-1]) / 2, values) + 1, 0)
    ends = {"low": low, "high": high, "most": float(levels[-1]), "top": _TOP}
    return {"codes": packed(steps.astype(np.uint8)), "stride": stride, **ends}


def aliases_of(symbols: Sequence[str], all_symbols: Iterable[str] = ()) -> dict[str, str]:
    """From HGNC's aliases, in capitals and without hyphens, to `symbols`. Those that two genes share are left out."""
    genes = gene_table().dropna(subset="aliases")
    pairs = genes.assign(alias=genes["aliases"].str.upper().str.replace("-", "").str.split(",")).explode("alias")
    pairs = pairs.drop_duplicates(["alias", "symbol"]).drop_duplicates("alias", keep=False)
    pairs = pairs[
        pairs["symbol"].isin(symbols) & ~pairs["alias"].isin(list(all_symbols)) & (pairs["alias"].str.len() < 8)
    ]
    return dict(zip(pairs["alias"], pairs["symbol"], strict=True))


@dataclass(frozen=True)
class Genes:
    """The expression behind a result."""

    logged: Logged
    symbols: pd.Index
    n_genes: int
    ranker: Ranker

    @cached_property
    def _common(self) -> Array:
        return is_mito_or_ribo(self.symbols)

    def filled_up(self, symbols: Sequence[str], n: int, rows: Array) -> list[str]:
        """`symbols`, and then the most expressed other genes up to `n` in all."""
        totals = np.asarray(abs(self.logged.take(np.sort(rows[:: 1 + len(rows) // 5000]))).sum(axis=0)).ravel()
        others = self.symbols[np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]]
        return list(dict.fromkeys([*symbols, *others]))[: max(n, len(symbols))]

    def values(self, symbols: Sequence[str], rows: Array, stride: int = 1) -> dict[str, Any]:
        """For each gene, its means over runs of `stride` of `rows`."""
        first = pd.Series(range(len(self.symbols)), self.symbols)[~self.symbols.duplicated()]
        genes, groups, rows = first[list(symbols)].tolist(), np.argsort(rows) // stride, np.sort(rows)
        sums = np.zeros((len(genes), groups.max() + 1), np.float32)
        for part in blocks(len(rows) * bool(genes), 50_000):
            found = self.logged.take(rows[part])[:, genes].tocoo()
            np.add.at(sums, (found.col, groups[part][found.row]), found.data)
        means = sums / np.bincount(groups)
        return {
            f"gene:{symbol}": layer_values(Layer(own), stride=stride) | {"common": bool(self._common[gene])}
            for symbol, gene, own in zip(symbols, genes, means, strict=True)
        }

    def markers(self, result: Result, subject: str) -> dict[str, list[tuple[str, str, bool]]]:
        """The genes of ``"node:..."`` or ``"name:..."`` against the rest, and of a node against its sibling."""
        (kind, _, title), whole = subject.partition(":"), result.whole
        if kind == "name":
            return {"rest": self._between(inside := result.annotation.called(title), ~inside & (whole.leaves >= 0))}
        names = node_names(result)
        place, node = next((i, node) for i, node in enumerate(whole.tree.nodes) if names[node] == title)
        inside = np.isin(whole.leaves, node)
        found = {"rest": self._between(inside, ~inside & (whole.leaves >= 0))}
        if not place:
            return found
        # Those of `rank_splits` rest on more spots.
        split, side = (place + 1) // 2, ("right", "left")[place % 2]
        stored = None if result.markers is None else result.markers.query(f"split == {split} and side == {side!r}")
        if stored is not None and "modality" in stored:
            stored = stored[stored["modality"] == EXPRESSION]
        if stored is not None and len(stored) >= self.n_genes and self.logged.names.is_unique:
            stored = stored.set_axis(self.logged.names.get_indexer(stored["names"]))
            return found | {"sibling": self._listed(stored[stored.index >= 0])}
        return found | {
            "sibling": self._between(inside, np.isin(whole.leaves, whole.tree.splits[split - 1][place % 2]))
        }

    def _between(self, ours: Array, theirs: Array) -> list[tuple[str, str, bool]]:
        if (table := self.ranker.genes(self.logged, ours, theirs)) is None:
            return []
        return self._listed(table[table["scores"] > 0].sort_values("scores", ascending=False, kind="stable"))

    def _listed(self, table: pd.DataFrame) -> list[tuple[str, str, bool]]:
        """The first genes, and further ones to fill the list when the common ones are left out."""
        common, rank = self._common[table.index], np.arange(len(table))
        folds = table["logfoldchanges"][(rank < self.n_genes) | (~common & (np.cumsum(~common) <= self.n_genes))]
        return [
            (self.symbols[gene], f"{fold:.1f}" if np.isfinite(fold) else "", bool(self._common[gene]))
            for gene, fold in folds.items()
        ]
