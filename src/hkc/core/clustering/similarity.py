"""The total similarity of spots to their clusters, the paper's TSC, and the heights that it gives a tree."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core.clustering.dendrogram import Dendrogram, Renumbered

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Split


def tsc(kernel: Array, weights: Array) -> Array:
    """``|C| ‖Φ(C)‖²`` for each union of cores, given as a row of their sizes."""
    return ((weights @ kernel) * weights).sum(axis=-1) / weights.sum(axis=-1)


def with_heights(splits: list[Split], kernel: Array, sizes: Array) -> Renumbered:
    """The tree of splits that are in order. A split's height is the ``TSC_l`` lost by undoing it and all later ones."""
    gains = np.maximum([gain(split, kernel, sizes) for split in splits], 1e-9)
    return Dendrogram.from_splits(splits, np.cumsum(gains[::-1])[::-1].tolist())


def gain(split: Split, kernel: Array, sizes: Array) -> float:
    """What a split adds to ``TSC_l``."""
    left, right = (np.bincount(side, minlength=len(sizes)) * sizes for side in split)
    return float(tsc(kernel, left) + tsc(kernel, right) - tsc(kernel, left + right)) / sizes.sum()
