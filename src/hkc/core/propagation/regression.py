"""Kernel ridge regression from the landmarks that have evidence to all."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from hkc.core.propagation import constants
from hkc.core.propagation.confidence import BRANCH_RELIABILITY
from hkc.core.space.graph import members

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.propagation.evidence import LandmarkEvidence
    from hkc.core.propagation.landmarks import Landmarks


@dataclass(frozen=True)
class Regression:
    """Predicts values at some landmarks from those at the `known` ones."""

    known: Array
    kernel: Array
    factor: tuple[Array, bool]

    @classmethod
    def fit(cls, landmarks: Landmarks, known: Array, weights: Array, rows: Array | None = None) -> Regression:
        """A known value with a smaller weight is trusted less. `rows` are sorted and include `known`."""
        rows = np.arange(len(landmarks)) if rows is None else rows
        kernel = landmarks.kernel(rows, known)
        noisy = kernel[np.searchsorted(rows, known)] + np.diag(constants.RIDGE / weights)
        return cls(known, kernel, linalg.cho_factor(noisy, check_finite=False))

    def __call__(self, values: Array) -> Array:
        return self.kernel @ linalg.cho_solve(self.factor, values, check_finite=False).astype(np.float32)


@dataclass(frozen=True)
class Belief:
    """What the evidence says of each landmark, as (landmark, class)."""

    values: Array
    #: The mean kernel with the class's nearest marks.
    likeness: Array
    #: From the marks, if there are any.
    regression: Regression | None

    @classmethod
    def fit(cls, landmarks: Landmarks, evidence: LandmarkEvidence) -> Belief:
        """Weak labels go to similar tissue of their own section. Then marks go to all, where they say otherwise."""
        values, weak_weights = _from_weak_labels(landmarks, evidence)
        likeness, k = np.zeros_like(values), values.shape[1]
        if not evidence.has_mark.any():
            return cls(values, likeness, None)
        single = evidence.marked.max(axis=1) > 0
        # A parent's mark speaks only against the classes that it rules out.
        targets = np.where(single[:, None], evidence.marked - 1 / k, (evidence.allowed - 1) / k)
        classes = np.where(single, evidence.marked.argmax(axis=1), k)
        rows, weights = _weighted_marks(landmarks, targets, classes)
        # Weakly labelled landmarks hold the belief where it is, as far as they weigh.
        weak_classes = evidence.weak.argmax(axis=1)
        held = _evenly(np.setdiff1d(np.flatnonzero(weak_weights), rows), weak_classes, constants.MAX_MARKS // 2)
        regression = Regression.fit(landmarks, np.r_[rows, held], np.r_[weights, constants.HOLD * weak_weights[held]])

        meant = evidence.obeyed(np.ones_like(values))[rows] > 0
        lead = np.where(meant, values[rows], -1).max(axis=1) - np.where(meant, -1, values[rows]).max(axis=1)
        news = (targets - values)[rows] * (1 - lead / constants.CONFIRMED).clip(0, 1)[:, None]
        for label in np.setdiff1d(classes[rows], k):
            similarities = regression.kernel[:, np.flatnonzero(classes[rows] == label)]
            likeness[:, label] = np.sort(similarities, axis=1)[:, -constants.NEAREST_MARKS :].mean(axis=1)
        still = np.zeros((len(held), k))
        return cls(values + regression(np.vstack([news, still])), likeness, regression)

    def from_marks(self, values: Array) -> Array:
        """Predict `values` at all landmarks from those at the marked ones."""
        return 0 * values if self.regression is None else self.regression(values[self.regression.known])

    def confusion(self, marked: Array) -> Array:
        """The confusion matrix of the regression at the marks. A class without marks is confused with none.

        The LDA parts any two classes sharply, also where their marks lie on the same tissue. This does not. Its entries
        are squared, so that classes which are merely alike count as distinct.
        """
        totals = (marked.T @ self.from_marks(marked).clip(0)) ** 2
        totals += np.diag(totals.sum(axis=1) == 0)
        return totals / totals.sum(axis=1, keepdims=True)


def _from_weak_labels(landmarks: Landmarks, evidence: LandmarkEvidence) -> tuple[Array, Array]:
    """The belief, and each landmark's weight in it."""
    weak = evidence.weak * np.nan_to_num(evidence.reliability, nan=BRANCH_RELIABILITY)[:, None]
    trust, classes = weak.sum(axis=1), weak.argmax(axis=1)
    values, all_weights = np.float32(constants.WEAK_BELIEF) * weak, np.zeros(len(weak))
    for rows in members(landmarks.sections):
        if len(known := _evenly(rows[trust[rows] > 0], classes, constants.MAX_MARKS // 3)):
            by_class = np.bincount(classes[known], trust[known])[classes[known]]
            weights = (constants.WEAK_MARKS * trust[known].mean() * trust[known] / by_class).clip(
                max=trust[known].clip(max=0.5)
            )
            targets = weak[known] / trust[known, None] - 1 / weak.shape[1]
            values[rows] += Regression.fit(landmarks, known, weights, rows)(targets)
            all_weights[known] = weights
    return values, all_weights


def _evenly(rows: Array, classes: Array, most: int) -> Array:
    """At most `most` of `rows`. A class with few keeps them all."""
    rows = np.random.default_rng(0).permutation(rows)
    order = np.argsort(classes[rows], kind="stable")
    rank = np.arange(len(rows)) - np.searchsorted(classes[rows[order]], classes[rows[order]])
    return np.sort(rows[order[np.argsort(rank, kind="stable")[:most]]])


def _weighted_marks(landmarks: Landmarks, targets: Array, classes: Array) -> tuple[Array, Array]:
    """Of too many marks, a sample counts, and then those that it explains worst: a small stroke is never left out."""
    rows, most = np.flatnonzero(targets.any(axis=1)), constants.MAX_MARKS
    if len(rows) > most:
        sample = _evenly(rows, classes, most * 2 // 3)
        errors = Regression.fit(landmarks, sample, np.ones(len(sample)), rows)(targets[sample]) - targets[rows]
        worst = rows[np.argsort(-(errors**2).sum(axis=1), kind="stable")]
        rows = np.r_[sample, worst[~np.isin(worst, sample)][: most // 3]]
    # A class's marks weigh no more than those of the median class, so that one outline does not swamp the strokes.
    counts = np.bincount(classes[rows])
    ratios = np.median(counts[counts > 0]) / counts[classes[rows]]
    # An outline reaches further too. A parent's claims that tissue for none of its children, and so may.
    reach = np.where(classes[rows] < targets.shape[1], constants.OUTLINED * ratios, 1)
    return rows, ratios.clip(max=1) * reach.clip(max=1)
