"""The probability that a label is right, by one conditional logit model.

A class's odds against "none of them" are those that weak labels give it plus those that marks give it. The learner's
own verdict can only lower a weak label's reliability, so agreeing with weak labels earns no confidence. Only marks do.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import expit, logit

from hkc.core.constants import FLOOR
from hkc.core.propagation.constants import COUNTED_MARKS, VOUCHING_MARKS

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.propagation.evidence import LandmarkEvidence
    from hkc.core.propagation.landmarks import Landmarks


class Weights(NamedTuple):
    """In nats. `benchmarks/confidence.py` fits them, and none is moved by hand."""

    #: The log odds that a named branch is right for one of its spots, and the loss in a section unlike the others.
    branch: tuple[float, float]
    #: Added to the log odds of other weak labels, whose reliability is a mean over spots that the learner doubts too.
    offset: float
    #: The powers of the learner's share in the class: beside weak labels, and beside marks.
    share: tuple[float, float]
    #: An intercept, and a weight for each of `Predictors.of_marks`.
    marks: tuple[float, ...]


WEIGHTS = Weights(branch=(2.15, 4.85), offset=0.65, share=(0.33, 0.4), marks=(-6.24, 3.26, 0.65, -1.55, 6.89, 2.94))
#: The log odds that a label from markers is right: with no lead over the next, and for the log of one plus its lead.
MARKER_WEIGHTS = (-1.48, 2.21)
#: How often a named branch is right in a single section.
BRANCH_RELIABILITY = float(expit(WEIGHTS.branch[0]))


def _atypical(landmarks: Landmarks) -> Array:
    """For each landmark, one less the mean similarity of its section to the others."""
    between = landmarks.section_similarity()
    return ((1 - between).sum(axis=1) / max(len(between) - 1, 1))[landmarks.sections]


def _of_branches(atypical: Array, weights: Weights) -> Array:
    return expit(weights.branch[0] - weights.branch[1] * atypical)


def branch_reliability(landmarks: Landmarks) -> float:
    """How often a named branch is right in this study. The more its sections differ, the less."""
    return float(_of_branches(_atypical(landmarks), WEIGHTS).mean())


class Predictors(NamedTuple):
    """What the confidence is worked out from. Each has a row for each landmark."""

    #: The reliability of its weak labels; NaN for named branches.
    reliability: Array
    #: One less the mean similarity of its section to the others.
    atypical: Array
    #: The kernel with the class's nearest marks; the log of their number; the cube of the doubt in the weak labels; how
    #: far all marks reach it; and whether its section has none. Each broadcasts to (landmark, class).
    of_marks: list[Array]

    @classmethod
    def of(cls, landmarks: Landmarks, evidence: LandmarkEvidence, shares: Array, reach: Array) -> Predictors:
        """A landmark without a weak label takes the mean reliability of its section."""
        sections = landmarks.sections
        covered, sizes = evidence.weak.sum(axis=1), np.bincount(sections).clip(1)
        usual = np.bincount(sections, np.nan_to_num(evidence.reliability, nan=BRANCH_RELIABILITY) * covered) / sizes
        reliability = np.where(covered > 0, evidence.reliability, usual[sections])
        of_marks = []
        if evidence.has_mark.any():
            similarity, n_marks = _nearest_marks(landmarks, evidence.obeyed(shares).argmax(axis=1), evidence)
            doubt = (1 - np.nan_to_num(reliability, nan=BRANCH_RELIABILITY)) * (usual[sections] > 0)
            unmarked = ~np.isin(sections, sections[evidence.has_mark])
            of_marks = [similarity, np.log1p(n_marks)[None], doubt[:, None] ** 3, reach, unmarked[:, None]]
        return cls(reliability, _atypical(landmarks), of_marks)

    def support(self, weights: Weights) -> tuple[Array, Array]:
        """The probability by the weak labels and the odds by the marks, before the learner's say."""
        of_branches = _of_branches(self.atypical, weights)
        of_others = expit(logit(self.reliability.clip(0, 1)) + weights.offset)
        weak = np.where(np.isnan(self.reliability), of_branches, of_others)[:, None]
        if not self.of_marks:
            return weak, np.zeros_like(weak)
        intercept, *slopes = weights.marks
        return weak, np.exp(intercept + sum(slope * own for slope, own in zip(slopes, self.of_marks, strict=True)))


def _nearest_marks(landmarks: Landmarks, classes: Array, evidence: LandmarkEvidence) -> tuple[Array, Array]:
    """Each landmark's mean kernel with each class's most similar marks, and the classes' numbers of marks."""
    similarity, n_marks = np.zeros_like(evidence.marked), np.zeros(evidence.marked.shape[1])
    for label in np.unique(classes[evidence.has_mark]):
        marks = np.random.default_rng(0).permutation(np.flatnonzero(evidence.has_mark & (classes == label)))
        kernel = landmarks.maps @ landmarks.maps[marks[:COUNTED_MARKS]].T
        similarity[:, label], n_marks[label] = (
            np.sort(kernel, axis=1)[:, -VOUCHING_MARKS:].mean(axis=1),
            kernel.shape[1],
        )
    return similarity, n_marks


def class_odds(weak: Array, marks: Array, shares: Array, weights: Weights) -> Array:
    """As (spot, class), from `Predictors.support` and the learner's `shares`."""
    shares = shares.clip(FLOOR, 1)
    weak = weak * shares ** weights.share[0]
    return weak / (1 + FLOOR - weak) + marks * shares ** weights.share[1]


def class_probabilities(odds: Array, none: Array | float = 1) -> Array:
    """A row falls short of 1 by the probability of no class, whose odds are `none`."""
    return odds / (odds.sum(axis=1) + none).clip(1e-30)[:, None]


def confidence_by_level(labels: Array, probabilities: Array, kin: Array) -> Array:
    """As (spot, level). A parent has the probabilities of all its classes."""
    levels = [np.einsum("ij,ij->i", probabilities, level[labels]) for level in kin.astype(np.float32)]
    return np.column_stack(levels).clip(0, 1)
