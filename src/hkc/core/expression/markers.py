"""Test each gene between two sets of spots, by the definitions of ``scanpy.tl.rank_genes_groups``.

Scanpy's own function changes its defaults with a global preset, and ranks dense blocks.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from hkc.core.expression.rows import column_moments

if TYPE_CHECKING:
    from collections.abc import Sequence

    from hkc._types import Array


METHODS = ("wilcoxon", "t-test", "t-test_overestim_var")


def compare_sides(values: sparse.csr_matrix, n_left: int, method: str) -> pd.DataFrame:
    """One row a gene, for the first `n_left` rows of logged `values` against the others."""
    n_right = values.shape[0] - n_left
    left, right = column_moments(values[:n_left]), column_moments(values[n_left:])
    with np.errstate(all="ignore"):  # constant genes have no t, and scaled values no fold change
        if method == "wilcoxon":
            spread = np.sqrt(n_left * n_right * (n_left + n_right + 1) / 12)
            scores = (_rank_sums(values, n_left) - n_left * (n_left + n_right + 1) / 2) / spread
            pvalues = 2 * scipy.stats.norm.sf(np.abs(scores))
        else:
            spreads = np.sqrt(left.variance * n_left / (n_left - 1)), np.sqrt(right.variance * n_right / (n_right - 1))
            scores, pvalues = scipy.stats.ttest_ind_from_stats(
                left.mean,
                spreads[0],
                n_left,
                right.mean,
                spreads[1],
                n_right if method == "t-test" else n_left,
                equal_var=False,
            )
            scores, pvalues = np.nan_to_num(scores), np.nan_to_num(pvalues, nan=1)
        folds = np.log2((np.expm1(left.mean) + 1e-9) / (np.expm1(right.mean) + 1e-9))
    return pd.DataFrame(
        {
            "scores": scores,
            "logfoldchanges": folds,
            "pvals": pvalues,
            "pvals_adj": scipy.stats.false_discovery_control(pvalues),
        }
    )


def separation(values: sparse.csr_matrix, n_left: int) -> float:
    """How well single spots of the two sides can be told apart, from 0 to 1: twice the AUC, less 1.

    The direction is learnt on every other spot and tried on the rest, so that many columns are no advantage.
    """
    left, right = values[:n_left], values[n_left:]
    a, b = column_moments(left[::2]), column_moments(right[::2])
    direction = (a.mean - b.mean) / (a.variance + b.variance + 0.1 * np.mean(a.variance + b.variance) + 1e-30)
    ours, theirs = left[1::2] @ direction, right[1::2] @ direction
    wins = scipy.stats.rankdata(np.r_[ours, theirs])[: len(ours)].sum() - len(ours) * (len(ours) + 1) / 2
    return max(2 * float(wins) / (len(ours) * len(theirs)) - 1, 0)


def _rank_sums(values: sparse.csr_matrix, n_left: int) -> Array:
    """Each column's sum of ranks in the first rows. Only the values that are not zero are sorted."""
    (n, width), left = values.shape, np.arange(values.nnz) < values.indptr[n_left]
    # One sort of integers that hold the column, the bits of the value in their order, and the side.
    bits = values.data.astype(np.float32).view(np.int32).astype(np.int64)
    keys = np.sort(
        (values.indices.astype(np.int64) << 33) + ((np.where(bits < 0, -(bits & 0x7FFFFFFF), bits) + 2**31) << 1) + left
    )
    genes, positive, left = keys >> 33, (keys >> 32) & 1, keys & 1
    ties = np.append(np.flatnonzero(np.diff(keys >> 1, prepend=-1)), len(keys))
    seen = np.bincount(genes, minlength=width)
    ranks = (
        np.repeat((ties[:-1] + ties[1:] + 1) / 2, np.diff(ties))
        - (np.cumsum(seen) - seen)[genes]
        + positive * (n - seen)[genes]
    )
    rank_of_zero = np.bincount(genes, 1 - positive, width) + (n - seen + 1) / 2
    return np.bincount(genes, ranks * left, width) + (n_left - np.bincount(genes, left, width)) * rank_of_zero


#: A set must reach this correlation with a node, and stand this many standard errors above random genes.
MIN_SCORE, MIN_Z = 0.2, 2.0


class SetScores(NamedTuple):
    """One row a set, and one column a node."""

    #: The correlation between a spot's score for the set and its being in the node.
    scores: Array
    #: How far the set's genes stand above the others there.
    z: Array


def score_sets(values: sparse.csr_matrix, sets: Sequence[Array], inside: Array) -> SetScores:
    """`inside` has one row a node, and marks its spots.

    A spot's score is its mean z-score over the set, less that over all genes.
    """
    (mean, variance), shares = column_moments(values), inside.mean(axis=1)
    varying, spread = variance > 0, np.sqrt(np.where(variance > 0, variance, 1))
    centred = (inside - shares[:, None]) / np.sqrt(np.maximum(shares * (1 - shares), 1e-12))[:, None] / len(inside.T)
    by_gene, scores, z = (values.T @ centred.T)[varying] / spread[varying, None], [], []
    for genes in sets:
        own = np.isin(np.arange(len(mean)), genes) & varying
        score = values @ ((own / max(own.sum(), 1) - varying / varying.sum()) / spread)
        scores.append(centred @ score / max(score.std(), 1e-12) * own.any())
        excess = (by_gene[own[varying]] - by_gene.mean(axis=0)).sum(axis=0)
        z.append(excess / np.maximum(by_gene.std(axis=0) * np.sqrt(own.sum()), 1e-12))
    return SetScores(np.array(scores), np.array(z))
