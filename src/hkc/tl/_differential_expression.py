"""Differential expression with samples as the replicates."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg

from hkc._checks import check_integer
from hkc._data import logg, store
from hkc._data.measures.patches import region_or_patch
from hkc._data.read.counts import read_counts
from hkc._data.read.samples import covariate_columns, read_samples, warn_of_shared_origin
from hkc._data.read.slots import check_writable, target_of
from hkc._data.read.spatialdata import plain_table
from hkc._data.result.regions import parts_of
from hkc._data.settings import scanpy_threads
from hkc.core.differential import moderated_test, response, size_factors
from hkc.core.expression.logged import Pseudobulk

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._types import Array


def differential_expression(
    adata: AnnData,
    region: Any,
    reference: Any = None,
    *,
    key: str = "hkc",
    sample_key: str | None = None,
    condition_key: str | None = None,
    pair_key: str | None = None,
    covariates: str | Sequence[str] = (),
    min_spots: int = 5,
    layer: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Test for differential expression on pseudobulk counts, by a moderated t-test as in limma-voom.

    Counts are summed by sample and region, and samples are the replicates. Where no replicate is left over, as in a
    single section, there are fold changes and scores to rank by, and no p-values.

    ============================================  =========================================================
    Given                                         Asks
    ============================================  =========================================================
    `region`, and `reference` or else the rest    How the two differ, each sample being paired with itself.
    `region` and `condition_key`                  How the region changes between conditions.
    `region`, `reference` and `condition_key`     What changes in the region and not in the reference.
    ============================================  =========================================================

    Parameters
    ----------
    adata
        An AnnData or a SpatialData with counts.
    region, reference
        A label or its parent, a region's number, a branch such as ``"split 2"``, a patch such as ``"patch 3"``,
        a category of the column `key`, or a tuple of these.
    key
        Where a result of :func:`hkc.tl.hkc` is, or any categorical column of ``.obs``.
    sample_key
        Column of ``.obs`` that names the replicate, such as the patient, whose sections are then summed. Without it,
        the sides are compared within each section, and there are no p-values.
    condition_key
        Column of ``.obs`` with one value a sample. Its first category is the baseline, and several others get an
        F-test. A numeric column is a trend, such as a time course.
    pair_key, covariates
        As in :func:`compare`.
    min_spots
        A sample with fewer spots on a side is left out, and named in a warning.
    layer
        Where the counts are; by default a layer such as ``"counts"``, or else where the result took its values from.
    table_key, n_jobs, copy
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    Sets ``.uns[key + "_differential"]``, in place of an earlier one.

    See Also
    --------
    hkc.get.differential_expression, hkc.pl.hkc_differential_expression, hkc.get.pseudobulk, compare

    Examples
    --------
    >>> hkc.tl.differential_expression(study, "cancer", "stroma", sample_key="patient")
    >>> hkc.get.differential_expression(study).head()
    """
    adata = plain_table(adata, table_key)
    result = store.read_regions(adata, key, names=True, sample_key=sample_key)
    check_writable(adata, copy=copy)
    min_spots = check_integer("min_spots", min_spots, 1)
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    if sample_key is None and (condition_key or pair_key or covariates):
        raise ValueError("Conditions, pairs and covariates belong to samples. Name the replicates with `sample_key`.")
    if pair_key and not condition_key:
        raise ValueError("Each sample is paired with itself already. Drop `pair_key`, or pass it as `sample_key`.")
    inside = region_or_patch(adata, key, result, region)
    other = result.titled.codes >= 0 if reference is None else region_or_patch(adata, key, result, reference)
    sides, paired = np.where(inside, 0, np.where(other, 1, -1)), reference is not None or condition_key is None
    if not inside.any() or (paired and not (sides == 1).any()):
        raise ValueError(f"{region!r} has no spots, or leaves none to compare with. Choose two regions that are apart.")

    start = logg.info("testing for differential expression")
    needed = {"condition_key": [condition_key] if condition_key else [], "pair_key": [pair_key] if pair_key else []}
    by = sample_key or result.params.get("library_key")
    samples = read_samples(adata, by, (sides >= 0) | (result.leaves >= 0), needed | {"covariates": covariates})
    with scanpy_threads(n_jobs):
        counts = read_counts(adata, result, layer, np.flatnonzero(sides >= 0), "Differential expression")
        bulk, table = counts.sums_by_sample(samples.codes, sides, (len(samples.table), 2)), samples.table
        if sample_key is None and len(table) > 1 and (bulk.sizes.min(axis=1) < min_spots).all():
            warnings.warn("No section has both regions, so they also differ by their sections.", stacklevel=2)
            bulk, table = Pseudobulk(*(own.sum(axis=0, keepdims=True) for own in bulk)), pd.DataFrame(index=["all"])
        enough = (bulk.sizes >= min_spots) & bulk.counts.any(axis=2)
        kept = _kept_samples(table.index, enough[:, : 1 + paired].min(axis=1), min_spots)
        conditions, categories = _conditions(table[kept], condition_key)
        design, n_tested = _design(table[kept], conditions, len(categories), condition_key, pair_key, covariates)
        genes = moderated_test(response(bulk.counts[kept, : 1 + paired]), design, n_tested).set_axis(counts.names)
    if genes["scores"].isna().all():
        raise ValueError(f"{region!r} has too few counts to test any gene. Choose a larger region.")
    if sample_key is None:
        genes[["pvals", "pvals_adj"]] = np.nan
        logg.info("    there are no p-values without `sample_key`, since spots are no replicates")
    elif genes["pvals"].isna().all():
        warnings.warn(f"Too few samples: {kept.sum()} leave no replicate, so there are no p-values.", stacklevel=2)
    else:
        warn_of_shared_origin(adata, samples, sample_key, condition_key)
    found = store.Differential(
        region=" + ".join(parts_of(region)),
        reference="" if reference is None else " + ".join(parts_of(reference)),
        condition_key=condition_key or "",
        table=genes,
        samples=table.index[kept].to_numpy(object),
        conditions=conditions,
        categories=categories,
        expression=_log_cpm(bulk.counts[kept], enough[kept]),
    )
    store.write_differential(adata := target_of(adata, copy=copy), key, found)
    logg.info(f"    finished with {kept.sum()} sample(s)", time=start, deep=f"added `.uns['{key}_differential']`")
    return adata if copy else None


def _kept_samples(names: pd.Index, kept: Array, min_spots: int) -> Array:
    if not kept.any():
        raise ValueError(f"No sample has {min_spots} spots on each side. Choose larger regions, or lower `min_spots`.")
    if not kept.all():
        warnings.warn(
            f"The samples {list(names[~kept])} have fewer than {min_spots} spots on a side, and are left out.",
            stacklevel=3,
        )
    return kept


def _conditions(table: pd.DataFrame, condition_key: str | None) -> tuple[Array, Array]:
    """Each sample's number, or its code and the categories."""
    if condition_key is None:
        return np.zeros(len(table)), np.empty(0, object)
    if (column := table[condition_key]).nunique() < 2:
        raise ValueError(
            f"The samples that have the region all have {condition_key!r} = {column.iloc[0]!r}, so there is nothing "
            "to compare. Choose a region that more samples have."
        )
    if column.dtype.kind in "iuf":
        return column.to_numpy(float), np.empty(0, object)
    groups = pd.Categorical(column).remove_unused_categories()
    return groups.codes.astype(float), groups.categories.astype(str).to_numpy(object)


def _design(
    table: pd.DataFrame,
    conditions: Array,
    n_categories: int,
    condition_key: str | None,
    pair_key: str | None,
    covariates: list[str],
) -> tuple[Array, int]:
    """The design matrix, and the number of its first columns that are tested."""
    ones, others = np.ones((len(table), 1)), covariate_columns(table, pair_key, covariates)
    if condition_key is None:
        tested = ones
    else:
        tested = conditions[:, None] == np.arange(1, n_categories) if n_categories else conditions[:, None]
        others = np.c_[ones, others]
    design = np.c_[tested, linalg.orth(others) if others.any() else others[:, :0]].astype(float)
    if np.linalg.matrix_rank(design) < design.shape[1]:
        raise ValueError(
            f"The design cannot be estimated: in these {len(table)} samples, the effect of {condition_key!r} cannot be "
            f"told from that of {[*covariates, *filter(None, [pair_key])]}. Drop one of them."
        )
    return design, tested.shape[1]


def _log_cpm(counts: Array, known: Array) -> Array:
    out = np.full(counts.shape, np.nan, np.float32)
    out[known] = np.log2(1 + 1e6 * counts[known] / size_factors(counts[known])[:, None])
    return out
