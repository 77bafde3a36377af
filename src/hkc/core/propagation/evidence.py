"""What is known of the spots, in terms of the classes that propagation chooses among."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from hkc._types import Array


class LandmarkEvidence(NamedTuple):
    """The evidence of each landmark's blob, as (landmark, class)."""

    #: The share of each class among the marks that name one class.
    marked: Array
    #: The share of its marks that allow each class; all 1 without marks.
    allowed: Array
    #: The share of its spots that weak labels give to each class.
    weak: Array
    #: For each landmark, the mean reliability of its weak labels.
    reliability: Array

    @property
    def has_mark(self) -> Array:
        """For each landmark, whether a mark rules out any class."""
        return self.allowed.min(axis=1) < 1

    def obeyed(self, shares: Array) -> Array:
        """`shares` as the marks would have them."""
        possible = (shares + np.float32(1e-9)) * self.allowed
        possible /= possible.sum(axis=1, keepdims=True)
        return np.where(self.marked.any(axis=1, keepdims=True), self.marked, possible)


class Evidence(NamedTuple):
    """Marks and weak labels have a label's code or -1 for each spot. A parent's code stands for several classes."""

    marks: Array
    weak_labels: Array
    #: The probability that each spot's weak label is right; NaN for a named branch, which states none.
    reliability: Array
    #: The mask of the spots that a source of weak labels found to resemble none of them.
    unmatched: Array
    #: As (code, class). The last row is for no label, and allows all.
    stands_for: Array
    #: As (level, class, class): whether two classes have one label there. The finest level comes last.
    kin: Array

    def at(self, owner: Array) -> LandmarkEvidence:
        """For the blobs that `owner` gives the spots to."""
        sizes, stands_for = np.bincount(owner), self.stands_for[:-1].astype(np.float32)
        widths = stands_for.sum(axis=1, keepdims=True)

        def counts(codes: Array) -> Array:
            rows, shape = np.flatnonzero(codes >= 0), (len(sizes), len(stands_for))
            cells = owner[rows] * shape[1] + codes[rows]
            return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape).astype(np.float32)

        marks, weak = counts(self.marks), counts(self.weak_labels)
        single, total = marks @ (stands_for * (widths == 1)), marks.sum(axis=1, keepdims=True)
        reliability = np.bincount(owner, np.where(self.weak_labels >= 0, self.reliability, 0))
        return LandmarkEvidence(
            single / single.sum(axis=1, keepdims=True).clip(1),
            np.where(total > 0, marks @ stands_for / total.clip(1), np.float32(1)),
            weak @ (stands_for / widths.clip(1)) / sizes[:, None].astype(np.float32),
            (reliability / weak.sum(axis=1).clip(1)).astype(np.float32),
        )
