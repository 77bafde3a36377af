"""What is known of the spots, in terms of the classes that the learner chooses among."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from hkc._types import Array


class AtAnchors(NamedTuple):
    """The evidence of each anchor's piece, as (anchor, class)."""

    #: The share of each class among the marks that name one class.
    marked: Array
    #: The share of its marks that allow each class; all 1 without marks.
    allowed: Array
    #: The share of its spots that hints give to each class, each by how far it is trusted.
    hinted: Array

    def obeyed(self, shares: Array) -> Array:
        """`shares` as the marks would have them."""
        kept = (shares + np.float32(1e-9)) * self.allowed
        return np.where(self.marked.any(axis=1, keepdims=True), self.marked, kept / kept.sum(axis=1, keepdims=True))


class Evidence(NamedTuple):
    """Marks and hints have a name or -1 for each spot. A parent's name stands for several classes."""

    marks: Array
    hints: Array
    #: The chance that each spot's hint is right.
    trust: Array
    #: As (name, class). The last row is for no name, and allows all.
    stands_for: Array
    #: As (level, class, class): whether two classes have one name there. The finest level comes last.
    kin: Array

    def at(self, owner: Array) -> AtAnchors:
        """For the pieces that `owner` gives the spots to."""
        sizes, stands_for = np.bincount(owner), self.stands_for[:-1].astype(np.float32)
        widths = stands_for.sum(axis=1, keepdims=True)

        def counts(names: Array, weights: Array | None = None) -> Array:
            rows, shape = np.flatnonzero(names >= 0), (len(sizes), len(stands_for))
            cells = owner[rows] * shape[1] + names[rows]
            found = np.bincount(cells, None if weights is None else weights[rows], shape[0] * shape[1])
            return found.reshape(shape).astype(np.float32)

        marks = counts(self.marks)
        single, total = marks @ (stands_for * (widths == 1)), marks.sum(axis=1, keepdims=True)
        return AtAnchors(
            single / single.sum(axis=1, keepdims=True).clip(1),
            np.where(total > 0, marks @ stands_for / total.clip(1), np.float32(1)),
            counts(self.hints, self.trust) @ (stands_for / widths.clip(1)) / sizes[:, None].astype(np.float32),
        )
