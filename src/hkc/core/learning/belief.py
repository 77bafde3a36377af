"""Kernel ridge regression from the marked anchors to all: tissue that is alike, and more so if it is near."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from hkc.core.compute.parallel import blocks, thread_map

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.learning.anchors import Anchors
    from hkc.core.learning.evidence import AtAnchors

#: Nearness falls by a factor of e over this share of a section's radius.
REACH = 0.2
#: The share of their likeness that distant spots keep, and what nearness is worth without any likeness.
DISTANT, NEAR = 0.6, 0.12
#: The variance of a mark's error, in units of the kernel. It lets a slip of the hand be outvoted.
RIDGE = 0.35
#: The regression is fitted to at most this many marked anchors, and a third as many hinted ones.
MAX_MARKS = 1200
#: A name's hints weigh as much as this many marks if all are sure, and add this much to the belief in their own spots.
HINT_MARKS, HINT_BELIEF = 3, 0.2
#: A name with more than this many times the median name's marks was outlined, and weighs less for reaching further.
OUTLINED = 4
#: The share of their weight with which hints hold the belief against a mark.
HOLD = 0.3
#: A name's marks that a spot is compared with. One alone may lie at the edge of other tissue.
NEAREST = 15
#: A mark whose name already leads by this much only confirms it, and moves nothing.
CONFIRMED = 0.3


def _distances(a: Array, b: Array) -> Array:
    squares = a @ (-2 * b.T)
    squares += np.einsum("ij,ij->i", a, a)[:, None]
    squares += np.einsum("ij,ij->i", b, b)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def similarity(anchors: Anchors, marked: Array) -> Array:
    """The kernel between all anchors and those in `marked`."""
    out = np.empty((len(anchors), len(marked)), np.float32)
    maps, components, places = anchors.maps[marked].T, anchors.components[marked], anchors.places[marked]

    def fill(rows: slice) -> None:
        alike = (anchors.maps[rows] @ maps + np.exp(-_distances(anchors.components[rows], components))) / 2
        near = np.exp(_distances(anchors.places[rows], places) / -REACH)
        near *= anchors.sections[rows, None] == anchors.sections[marked]
        out[rows] = alike * (DISTANT + (1 - DISTANT) * near) + NEAR * near

    thread_map(fill, blocks(len(anchors), 512))
    return out


@dataclass(frozen=True)
class Regression:
    """Carries values at the marked anchors to all anchors."""

    marked: Array
    kernel: Array
    factor: tuple[Array, bool]

    @classmethod
    def fit(cls, anchors: Anchors, marked: Array, weights: Array) -> Regression:
        """A mark with a smaller weight is trusted less."""
        kernel = similarity(anchors, marked)
        return cls(marked, kernel, linalg.cho_factor(kernel[marked] + np.diag(RIDGE / weights), check_finite=False))

    def __call__(self, values: Array) -> Array:
        return self.kernel @ linalg.cho_solve(self.factor, values, check_finite=False).astype(np.float32)


@dataclass(frozen=True)
class Belief:
    """What the evidence says of each anchor, as (anchor, class)."""

    values: Array
    #: The kernel with the class's nearest marks, and the hints.
    likeness: Array
    hinted: Array
    #: For each anchor, whether it has a mark.
    marked: Array
    regression: Regression | None

    @classmethod
    def fit(cls, anchors: Anchors, at: AtAnchors) -> Belief:
        """The hints are carried to similar tissue. Then the marks are, as far as they say otherwise."""
        k, values, likeness = at.marked.shape[1], HINT_BELIEF * at.hinted, np.zeros_like(at.marked)
        trust, names = at.hinted.sum(axis=1), at.hinted.argmax(axis=1)
        weak = _evenly(np.flatnonzero(trust), names, MAX_MARKS // 3)
        total = HINT_MARKS * trust[weak].sum() / max(len(weak), 1)
        weights = (total * trust[weak] / np.bincount(names[weak], trust[weak])[names[weak]]).clip(max=0.5)
        if len(weak):
            values = values + Regression.fit(anchors, weak, weights)(at.hinted[weak] / trust[weak, None] - 1 / k)
        # A parent's mark speaks only against the classes that it rules out.
        targets = np.where(at.marked.any(axis=1, keepdims=True), at.marked - 1 / k, (at.allowed - 1) / k)
        if not (targets != 0).any():
            return cls(values, likeness, at.hinted, targets.any(axis=1), None)
        names = np.where(at.marked.any(axis=1), at.marked.argmax(axis=1), k)
        rows, marks_weights = _weighed_marks(anchors, targets, names)
        # The other hinted anchors hold the belief where it is, as far as they weigh.
        free = ~np.isin(weak, rows)
        regression = Regression.fit(anchors, np.r_[rows, weak[free]], np.r_[marks_weights, HOLD * weights[free]])
        own = at.obeyed(np.ones_like(values))[rows] > 0
        lead = np.where(own, values[rows], -1).max(axis=1) - np.where(own, -1, values[rows]).max(axis=1)
        change = (targets - values)[rows] * (1 - lead / CONFIRMED).clip(0, 1)[:, None]
        values = values + regression(np.vstack([change, 0 * values[weak[free]]]))
        for name in range(k):
            if (own := regression.kernel[:, np.flatnonzero(names[rows] == name)]).size:
                likeness[:, name] = np.sort(own, axis=1)[:, -NEAREST:].mean(axis=1)
        return cls(values, likeness, at.hinted, targets.any(axis=1), regression)

    def carry(self, values: Array) -> Array:
        """Carry what the marked anchors have of `values` to all."""
        return 0 * values if self.regression is None else self.regression(values[self.regression.marked])


def _evenly(rows: Array, names: Array, most: int) -> Array:
    """At most `most` of `rows`. A name with few keeps them all."""
    rows = np.random.default_rng(0).permutation(rows)
    order = np.argsort(names[rows], kind="stable")
    rank = np.arange(len(rows)) - np.searchsorted(names[rows[order]], names[rows[order]])
    return np.sort(rows[order[np.argsort(rank, kind="stable")[:most]]])


def _weighed_marks(anchors: Anchors, targets: Array, names: Array) -> tuple[Array, Array]:
    """Of too many marks, a sample counts, and then those that it explains worst: a small stroke is never left out."""
    if len(rows := np.flatnonzero(targets.any(axis=1))) > MAX_MARKS:
        some = _evenly(rows, names, MAX_MARKS * 2 // 3)
        rest = np.setdiff1d(rows, some)
        errors = (Regression.fit(anchors, some, np.ones(len(some)))(targets[some]) - targets)[rest]
        rows = np.r_[some, rest[np.argsort(-(errors**2).sum(axis=1), kind="stable")[: MAX_MARKS // 3]]]
    # A name's marks weigh no more than those of the median name, so that one outline does not swamp the strokes.
    counts = np.bincount(names[rows])
    ratios = np.median(counts[counts > 0]) / counts[names[rows]]
    return rows, ratios.clip(max=1) * (OUTLINED * ratios).clip(max=1)
