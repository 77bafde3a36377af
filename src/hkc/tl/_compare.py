"""Compare groups of samples along the tree."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hkc._data import logg, store
from hkc._data.read.samples import design_of, read_samples, warn_of_shared_origin
from hkc._data.read.slots import target_of
from hkc._data.result.base import Comparison
from hkc.core.comparison import compare_splits, shares_by_split

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData


def compare(
    adata: AnnData,
    groupby: str,
    *,
    sample_key: str,
    key: str = "hkc",
    reference: str | None = None,
    pair_key: str | None = None,
    covariates: str | Sequence[str] = (),
    copy: bool = False,
) -> AnnData | None:
    """Test for differential abundance along the tree, by a linear model of each split's log ratio.

    Samples are the replicates, never spots. A sample's value is the log ratio of its spots on the left and on the
    right, so a region that grows shows at its own split and those above it, and leaves the others alone. A sample
    that lacks the whole branch is left out of that test, and so is a group with fewer than two samples left. The
    p-value is an F-test's, and never below the least that a permutation of the groups could give.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc` on all samples together.
    groupby
        Column of ``.obs`` with two groups or more, each of two samples or more.
    sample_key
        Column of ``.obs`` that names the replicate, such as the patient.
    key
        Where the result is.
    reference
        The group that effects are measured against; by default the first.
    pair_key
        Column of ``.obs`` that names what several samples come from, for paired samples.
    covariates
        Columns of ``.obs`` to adjust for, numeric or categorical, with one value a sample.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Adds ``comparison`` to ``.uns[key]``, in place of an earlier one; read it with :func:`hkc.get.comparison`.

    See Also
    --------
    hkc.get.comparison, hkc.pl.hkc_comparison, differential_expression

    Examples
    --------
    >>> hkc.tl.compare(study, "treatment", sample_key="patient")
    """
    result = store.read_tree(adata, key)
    if not result.tree.splits:
        raise ValueError(
            f"{key!r} has one region, so there is no split to test. Choose a finer level with `hkc.tl.cut`."
        )
    covariates, labelled = [covariates] if isinstance(covariates, str) else list(covariates), result.leaves >= 0
    samples = read_samples(
        adata,
        sample_key,
        labelled,
        {"groupby": [groupby], "pair_key": [pair_key] if pair_key else [], "covariates": covariates},
    )
    design, k = design_of(samples.table, groupby, reference, pair_key, covariates), result.tree.n_leaves
    warn_of_shared_origin(adata, samples, sample_key, groupby)
    if (least := design.least_pvalue()) >= 0.05:
        warnings.warn(
            f"With these samples, no p-value can fall below {least:.2g}, so the design cannot reach 0.05: it takes "
            "four against four, or six pairs. Read the effects, and add samples to test them.",
            stacklevel=2,
        )
    counts = np.bincount((samples.codes * k + result.leaves)[labelled], minlength=len(samples.table) * k).reshape(-1, k)
    comparison = Comparison(
        table=compare_splits(result.tree, counts, design),
        samples=samples.table.index.to_numpy(object),
        groups=np.asarray(design.groups, object),
        shares=shares_by_split(result.tree, counts),
        groupby=groupby,
        order=design.groups.categories.to_numpy(object),
    )
    adata = target_of(adata, copy=copy)
    store.update(adata, key, replace(result, comparison=comparison))
    logg.info(f"added the comparison of {groupby!r} to `.uns[{key!r}]`")
    return adata if copy else None
