"""Findings that stand beside a result: differential expression and malignancy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._data.read.slots import all_or_nothing
from hkc._data.store.columns import owner, strings

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._types import Array


@dataclass(frozen=True)
class Differential:
    """What :func:`hkc.tl.differential_expression` found. Keys and titles are empty where there is none."""

    region: str
    reference: str
    condition_key: str
    #: One row a gene.
    table: pd.DataFrame
    samples: Array
    #: Each sample's condition, as a number or a place among `categories`.
    conditions: Array
    categories: Array
    #: log₂(1 + counts per million) as (sample, side, gene). The second side is the reference, or the rest.
    expression: Array


def write_differential(adata: AnnData, key: str, found: Differential) -> None:
    """In place of an earlier one."""
    table = {"genes": strings(found.table.index), **{name: own.to_numpy() for name, own in found.table.items()}}
    adata.uns[f"{key}_differential"] = vars(found) | {"table": table}


def read_differential(adata: AnnData, key: str) -> Differential:
    """Raises if there is none."""
    if (entry := adata.uns.get(f"{key}_differential")) is None:
        raise KeyError(
            f"{key!r} has no differential expression. Call `hkc.tl.differential_expression` with that `key`."
        )
    table = pd.DataFrame(dict(entry["table"])).set_index("genes").rename_axis(None)
    return Differential(**{**entry, "table": table[["logfoldchanges", "scores", "pvals", "pvals_adj", "n_samples"]]})


@dataclass(frozen=True)
class StoredMalignancy:
    """What :func:`hkc.tl.malignancy` found, and how it read the data."""

    scores: Array
    #: The mask of the spots that copy number is relative to.
    reference: Array
    #: Its `sample_key`, `layer` and `gene_symbols`, as far as they were given.
    options: dict[str, str]


@all_or_nothing
def write_malignancy(adata: AnnData, key: str, found: StoredMalignancy) -> None:
    """In place of an earlier one."""
    adata.obs[f"{key}_malignancy"] = found.scores.astype(np.float32)
    adata.obs[f"{key}_malignancy_reference"] = found.reference
    adata.uns[f"{key}_malignancy"] = dict(found.options)


def read_malignancy(adata: AnnData, key: str) -> StoredMalignancy:
    """That of `key`, of the result that it shows the labels of, or else of ``"hkc"``. Raises if there is none."""
    for column in (f"{own}_malignancy" for own in (key, owner(adata, key), "hkc")):
        if column in adata.obs and f"{column}_reference" in adata.obs:
            reference = adata.obs[f"{column}_reference"].isin([True]).to_numpy()
            return StoredMalignancy(adata.obs[column].to_numpy(float), reference, dict(adata.uns.get(column, {})))
    raise KeyError(f"{key!r} has no reference for copy number. Call `hkc.tl.malignancy` first.")
