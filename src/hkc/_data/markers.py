"""Scanpy's tests between two sets of spots."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData

if TYPE_CHECKING:
    from scipy import sparse

    from hkc._types import Array


def rank_two_sides(values: sparse.csr_matrix, n_left: int, genes: Array, method: str, n_genes: int) -> pd.DataFrame:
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
