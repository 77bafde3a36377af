"""Weak labels from lists of marker genes, scored against control genes as in ``scanpy.tl.score_genes``."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from hkc.core.compute.arrays import spreads
from hkc.core.propagation import constants
from hkc.core.propagation.confidence import MARKER_WEIGHTS
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.graph import Layout


def gene_weights(lists: list[list[Array]], mean: Array, variance: Array) -> Array:
    """As (gene, label): the matrix that takes logged expression to scores. A label may have several lists of genes.

    Each marker counts by its excess over the genes of like mean, in its own standard deviations.
    """
    order, weights = np.argsort(mean), np.zeros((len(mean), len(lists)), np.float32)
    ranks, n = np.argsort(order), min(constants.CONTROL_GENES, len(mean) - 1)
    for column, own in enumerate(lists):
        for genes in own:
            for gene in genes[variance[genes] > 0]:
                first = np.clip(ranks[gene] - n // 2, 0, len(mean) - n - 1)
                controls, weight = np.setdiff1d(order[first : first + n + 1], gene), variance[gene] ** -0.5 / len(genes)
                weights[gene, column] += weight
                weights[controls, column] -= weight / max(n, 1)
    return weights


def marker_leads(scores: Array, layout: Layout, n_hops: int) -> tuple[Array, Array]:
    """Each spot's label and its lead over the next. Where no score is above its controls, the label is -1.

    The lead is then 0, or NaN if the surroundings too lack all markers.
    """
    smoothed = smooth(scores.astype(np.float32), layout.graph, max(n_hops, constants.LANDMARK_SMOOTHING))
    smoothed = smoothed / np.maximum(spreads(smoothed), 1e-9)
    second, best = np.sort(np.c_[np.zeros(len(smoothed)), smoothed], axis=1)[:, -2:].T
    around = smooth(smoothed, layout.graph, 2 * constants.SMOOTHING).max(axis=1)
    lead = np.where(best > 0, best - second, np.where(around < constants.ABSENT, np.nan, 0))
    return np.where(best > 0, smoothed.argmax(axis=1), -1), lead


def marker_labels(scores: Array, layout: Layout, n_hops: int) -> tuple[Array, Array]:
    """Each spot's label or -1, and its reliability: 0 where the spot resembles no label, NaN where that is open."""
    labels, lead = marker_leads(scores, layout, n_hops)
    reliability = expit(MARKER_WEIGHTS[0] + MARKER_WEIGHTS[1] * np.log1p(np.nan_to_num(lead)))
    return labels, np.where(labels >= 0, reliability, np.where(np.isnan(lead), 0, np.nan))
