"""Score sets of genes on the nodes of a tree."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc.core.expression.rows import column_moments

if TYPE_CHECKING:
    from collections.abc import Sequence

    from scipy import sparse

    from hkc._types import Array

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
