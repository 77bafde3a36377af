"""The genes that part the two sides of each split."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scanpy import logging as logg

from .. import _store
from .._checks import check_choice, check_integer
from .._settings import scanpy_threads
from .._slots import target_of
from ..core.parallel import track
from ..pp._expression import Expression, row_totals
from ..pp._projection import judge_values
from ..pp._values import normalise, typical_total

if TYPE_CHECKING:
    from scipy import sparse

    from .._types import Array


def rank_splits(
    adata: AnnData,
    key: str = "hkc",
    *,
    method: Literal["wilcoxon", "t-test", "t-test_overestim_var"] = "wilcoxon",
    n_genes: int = 100,
    layer: str | None = None,
    max_spots: int = 5000,
    copy: bool = False,
) -> AnnData | None:
    """Rank the genes that part the two sides of each split, with Scanpy's tests on normalised values.

    The p-values rank genes and prove nothing: the sides were made from the same data, and
    neighbouring spots are not independent.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`.
    key
        Where the result is.
    method
        The test of ``scanpy.tl.rank_genes_groups``.
    n_genes
        Genes to keep for each side.
    layer
        Where the expression is; by default where the result took it from.
    max_spots
        A larger side is represented by this many random spots.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Adds ``markers`` to ``.uns[key]``; read them with :func:`hkc.get.split_markers`. A split with
    fewer than two spots on a side gets none.
    """
    result = _store.read(adata, key)
    check_choice("method", method, ("wilcoxon", "t-test", "t-test_overestim_var"))
    n_genes, max_spots = check_integer("n_genes", n_genes, 1), check_integer("max_spots", max_spots, 2)
    start = logg.info("ranking genes for each split")
    source = Expression.of(adata, result.params.get("layer") if layer is None else layer)
    rng = np.random.default_rng(0)
    sample = source.take(np.sort(rng.permutation(np.flatnonzero(result.leaves >= 0))[:max_spots]))
    stored = result.params.get("normalization") if layer is None else None
    values = judge_values(sample, adata.var, "none" if stored == "none" else "auto")
    target = typical_total(row_totals(values.decode(sample)))

    tables = []
    with scanpy_threads(None):
        for number, split in enumerate(track(result.tree.splits, len(result.tree.splits), "ranking genes"), 1):
            sides = [rng.permutation(np.flatnonzero(np.isin(result.leaves, side)))[:max_spots] for side in split]
            if min(map(len, sides)) >= 2:
                block = values.decode(source.take(np.concatenate(sides)))
                block = normalise(block, row_totals(block), target) if values.linear else block
                tables.append(
                    _compare(block, len(sides[0]), adata.var_names.to_numpy(), method, n_genes).assign(split=number)
                )
    result.markers = pd.concat(tables, ignore_index=True) if tables else None
    adata = target_of(adata, copy=copy)
    _store.update(adata, key, result)
    logg.info("    finished", time=start, deep=f"added the markers to `.uns[{key!r}]`")
    return adata if copy else None


def _compare(values: sparse.csr_matrix, n_left: int, genes: Array, method: str, n_genes: int) -> pd.DataFrame:
    """Test the first `n_left` rows against the others. One test serves both sides."""
    pair = AnnData(values)
    pair.obs["side"] = pd.Categorical(np.where(np.arange(pair.n_obs) < n_left, "left", "right"))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # constant genes and scaled values have no fold change
        sc.tl.rank_genes_groups(pair, "side", groups=["left"], reference="right", method=method, use_raw=False)
    table = sc.get.rank_genes_groups_df(pair, "left")
    table["names"] = genes[table["names"].astype(int)]
    left, right = table[table["scores"] > 0].head(n_genes), table[table["scores"] < 0][::-1].head(n_genes)
    right = right.assign(scores=-right["scores"], logfoldchanges=-right["logfoldchanges"])
    return pd.concat([left.assign(side="left"), right.assign(side="right")])
