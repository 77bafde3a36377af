"""The samples of a study, and what is known of each."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from hkc._checks import check_choice
from hkc._data.read.slots import obs_column, sections_by
from hkc.core.comparison import Design

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from hkc._data.result.base import Result
    from hkc._types import Array


@dataclass(frozen=True)
class Samples:
    """Each spot's sample, -1 if it has no region; and the columns of ``.obs`` that are constant within samples."""

    codes: Array
    table: pd.DataFrame


def read_samples(
    adata: AnnData, sample_key: str | None, labelled: Array, needed: Mapping[str, Sequence[str]] | None = None
) -> Samples:
    """`needed` maps arguments to the columns that they name. Without it, all constant columns are taken."""
    rows = np.flatnonzero(labelled)
    samples = sections_by(adata, sample_key, rows, "sample_key")
    first, columns = rows[np.unique(samples.codes, return_index=True)[1]], {}

    def constant(column: pd.Series) -> bool:
        codes = pd.factorize(column)[0]
        return bool((codes[rows] == codes[first][samples.codes]).all())

    for argument, names in (needed or {}).items():
        for name in names:
            columns[name] = column = obs_column(adata, name, argument)
            if not constant(column) or column.iloc[first].isna().any():
                raise ValueError(
                    f"`{argument}`: `.obs[{name!r}]` varies within a sample of {sample_key!r}, or has gaps. "
                    "It must have one value in each sample. "
                    "If a sample has spots of several groups, make a column that names each part, and pass the "
                    "whole as `pair_key`."
                )
    if needed is None:
        columns = {name: column for name, column in adata.obs.items() if constant(column)}
    codes = np.full(adata.n_obs, -1, np.int32)
    codes[rows] = samples.codes
    return Samples(
        codes,
        pd.DataFrame(
            {name: column.iloc[first].array for name, column in columns.items()}, samples.categories.astype(str)
        ),
    )


def _shared_origin(adata: AnnData, samples: Samples, groupby: str | None) -> str | None:
    """A column by which several samples of one group come from one source, such as the patient.

    It parts the groups further. If it runs across them, only its title tells a patient from a covariate.
    """
    rows = np.flatnonzero(samples.codes >= 0)
    first = rows[np.unique(samples.codes[rows], return_index=True)[1]]
    groups, found = pd.factorize(samples.table[groupby])[0] if groupby else 0 * first, {}
    for name, column in adata.obs.items():
        if column.dtype.kind in "fb" or not 1 < (n := column.iloc[first].nunique()) < len(first):
            continue
        codes = pd.factorize(column)[0]
        cells = len(set(zip(codes[first], groups, strict=True)))
        titled = re.search("patient|donor|subject|animal|mouse|individual", str(name), re.IGNORECASE) is not None
        nested = groups.max() + 1 < cells < len(first) and (titled or (cells == n and groupby is not None))
        if nested and (codes[rows] == codes[first][samples.codes[rows]]).all() and (codes[first] >= 0).all():
            found[str(name)] = titled, n
    return max(found, key=found.__getitem__, default=None)


def design_of(
    table: pd.DataFrame, groupby: str, reference: Any, pair_key: str | None, covariates: Sequence[str]
) -> Design:
    """The groups with `reference` first, and the other columns as numbers."""
    groups = pd.Categorical(table[groupby]).remove_unused_categories()
    groups = groups.rename_categories(groups.categories.astype(str))
    sizes = groups.value_counts()
    if len(sizes) < 2 or sizes.min() < 2:
        raise ValueError(
            f"Samples are the replicates, so `groupby={groupby!r}` needs two groups or more with two samples or more "
            f"each. The groups have {sizes.to_dict()}. Leave out a group of one."
        )
    if reference is not None:
        check_choice("reference", str(reference), list(sizes.index))
        groups = groups.reorder_categories([str(reference), *sizes.index.drop(str(reference))])
    values, others = covariate_columns(table, pair_key, covariates), [*covariates, *filter(None, [pair_key])]
    rank = np.linalg.matrix_rank(np.column_stack([np.ones(len(table)), values]))
    full = np.linalg.matrix_rank(np.column_stack([np.eye(len(sizes))[groups.codes], values]))
    if full < rank + len(sizes) - 1 or full >= len(table):
        raise ValueError(
            f"The effect of {groupby!r} cannot be told from that of {others} in {len(table)} samples. Drop one of them."
        )
    return Design(groups, values, pd.factorize(table[pair_key])[0] if pair_key else np.zeros(len(table), int))


def covariate_columns(table: pd.DataFrame, pair_key: str | None, covariates: Sequence[str]) -> Array:
    """Standardised numbers, and indicators of categories and pairs."""
    others = table[list(covariates)].assign(**({pair_key: table[pair_key].astype(str)} if pair_key else {}))
    values = pd.get_dummies(others).to_numpy(float) if others.shape[1] else np.empty((len(table), 0))
    if not np.isfinite(values).all():
        raise ValueError(f"`covariates` {list(covariates)} must be finite. Fix those columns.")
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-30)


def warn_of_shared_origin(adata: AnnData, samples: Samples, sample_key: str, groupby: str | None) -> None:
    """Sections of one patient are no replicates."""
    if (origin := _shared_origin(adata, samples, groupby)) is not None:
        warnings.warn(
            f"Several samples of {sample_key!r} share their {origin!r}{' and their group' * bool(groupby)}. If that is "
            f"where they come from, they are no replicates, and the p-values are far too small: pass "
            f"`sample_key={origin!r}`.",
            stacklevel=3,
        )


def as_pseudobulk(counts: Array, shares: Array, obs: pd.DataFrame, genes: pd.Index, adata: AnnData) -> AnnData:
    """An AnnData of summed counts, with what `adata` knows of the genes."""
    known = (
        adata.var.loc[genes]
        if adata.var_names.is_unique and genes.isin(adata.var_names).all()
        else pd.DataFrame(index=genes)
    )
    return AnnData(counts, obs, known.copy(), layers={"psbulk_props": shares})


def sample_codes(adata: AnnData, result: Result, sample_key: str | None = None) -> Array:
    """Each spot's sample or -1: by `sample_key`, or else by the batches or sections of `result`."""
    stored = [result.params.get(name) for name in ("batch_key", "library_key")]
    sample_key = sample_key or next((name for name in stored if name in adata.obs), None)
    return read_samples(adata, sample_key, result.leaves >= 0, {}).codes
