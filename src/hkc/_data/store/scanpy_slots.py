"""What Scanpy and Squidpy read of a column of regions, and what they derive from it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from hkc._data.annotation.as_regions import titles_linkage
from hkc._data.store.columns import is_result, strings

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.result.base import Result

#: How Scanpy and Squidpy end the keys of what they work out for a column.
_DERIVED = "colors|sizes|nhood_enrichment|interactions|co_occurrence|centrality_scores|ripley_[FGL]|ligrec"


def forget_scanpy_results(adata: AnnData, key: str) -> None:
    """Remove what Scanpy and Squidpy worked out for labels that are about to change."""
    for name, entry in list(adata.uns.items()):
        params = entry.get("params") if isinstance(entry, Mapping) else None
        ranked = isinstance(params, Mapping) and "names" in entry and str(params.get("groupby")) == key
        paga = isinstance(entry, Mapping) and name == "paga" and str(entry.get("groups")) == key
        derived = re.fullmatch(rf"dendrogram_{re.escape(key)}|{re.escape(key)}_({_DERIVED})", str(name))
        if (ranked or paga or derived) and not is_result(entry):
            del adata.uns[name]


def write_column(adata: AnnData, key: str, result: Result) -> None:
    """Store the titles of `result` with their colours, and their tree as ``scanpy.tl.dendrogram`` would."""
    titles, colours, codes = result.titled
    adata.obs[key] = pd.Categorical.from_codes(codes, titles, validate=False)
    adata.uns[f"{key}_colors"] = strings(colours)
    adata.uns.pop(f"dendrogram_{key}", None)
    if len(titles) < 2:
        return
    present = result.sizes > 0
    plain = not result.is_annotated and len(titles) == np.count_nonzero(present)
    linkage = result.tree.prune(present).to_linkage() if plain else titles_linkage(result)
    info = hierarchy.dendrogram(linkage, labels=titles, no_plot=True)
    cophenetic = squareform(hierarchy.cophenet(linkage))
    adata.uns[f"dendrogram_{key}"] = {
        "linkage": linkage,
        "groupby": [key],
        "cor_method": "cophenetic",
        "linkage_method": "hkc",
        "categories_ordered": info["ivl"],
        "categories_idx_ordered": info["leaves"],
        "dendrogram_info": info,
        "correlation_matrix": 1 - cophenetic / cophenetic.max(),
    }
