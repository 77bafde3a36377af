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

#: Nearness falls by a factor of e over this share of a section's radius.
REACH = 0.2
#: The share of their likeness that distant spots keep, and what nearness is worth without any likeness.
DISTANT, NEAR = 0.5, 0.15
#: The variance of a mark's error, in units of the kernel. It lets a slip of the hand be outvoted.
RIDGE = 0.5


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
