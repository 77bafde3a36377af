"""Take the batches' effects out of an embedding, and say where they remain."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.batches import Batches, effect_sizes, find_correction
from hkc.core.compute.progress import note
from hkc.core.space.autocorrelation import is_spatial
from hkc.core.space.graph import Points, centred_within

if TYPE_CHECKING:
    from hkc._types import Array

#: A region is a batch's own if that holds this share of it, as if all batches were equally large.
OWN = 0.9


def find_effects(points: Points, batches: Array, correct: bool | str, rng: np.random.Generator) -> list[float] | None:
    """The size of the batches' effect on each view; None if they are to be left as they are."""
    if not (correct and batches.any()):
        return None
    effects = [np.inf] if correct == "always" else effect_sizes(Batches.measure(points, batches, rng), points.columns)
    if effects is None:
        note(f"composition explains how the {batches.max() + 1} batches differ, so they are left as they are")
    return effects


def can_be_corrected(points: Points, batches: Array, correct: bool | str) -> bool:
    """Whether the batches show regions of their own, or the user vouches for them. Warns if not."""
    own = centred_within(points.values, batches)
    if (
        correct == "always"
        or not points.graph.has_edges
        or is_spatial([own[:, c] for c in points.columns], points.graph)
    ):
        note(f"correcting {batches.max() + 1} batches")
        return True
    warnings.warn(
        "The batches share no region, and show none of their own, so a batch effect cannot be told from other "
        "tissue, and they are left as they are. If they hold the same kinds of tissue, pass "
        "`correct_sections='always'`. If they have no batch effect, pass `correct_sections=False`.",
        stacklevel=2,
    )
    return False


def corrected(points: Points, batches: Array, effects: list[float] | None, rng: np.random.Generator) -> Points:
    """`points` without effects of these sizes."""
    if effects is None:
        return points
    measured, views = Batches.measure(points, batches, rng), points.columns
    return find_correction(measured, views, np.resize(effects, len(views)).tolist()).apply(points, batches)


def warn_if_regions_are_batches(regions: Array, batches: Array) -> None:
    """Warn if most of the tissue lies in regions that one batch has to itself."""
    k, n = int(regions.max()) + 1, int(batches.max()) + 1
    counts = np.bincount(batches.astype(np.int64) * k + regions, minlength=n * k).reshape(n, k)
    shares = counts / counts.sum(axis=1, keepdims=True).clip(1)
    own = shares.max(axis=0) > OWN * shares.sum(axis=0)
    if n > 1 and (private := counts[:, own].sum() / len(regions)) > 0.5:
        warnings.warn(
            f"The regions are mostly the batches: {private:.0%} of the spots lie in regions that one batch has to "
            "itself (see `hkc.get.sharing`). That is right if they are different tissues. If they hold the same "
            "kinds, pass `correct_sections='always'`, or take a coarser level with `hkc.tl.cut`.",
            stacklevel=2,
        )
