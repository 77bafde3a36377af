"""Lay each batch's regions on those of the batches before it."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from hkc._types import Array

_STEPS = 8
#: A far shift must match this much more of a batch than the nearest one does.
_MARGIN = 0.15
#: Regions that correlate with their partners this well are taken for the same.
_ALIKE = 0.45
#: An effect does not move all regions alike. They may miss their partners by this share of its squared length.
_BEND = 0.5


class States(NamedTuple):
    """The mean attributes and the shares of a batch's own regions."""

    means: Array
    shares: Array

    @property
    def spread(self) -> float:
        """The variance among the regions."""
        return float(self.shares @ ((self.means - self.shares @ self.means) ** 2).sum(axis=1))


class Registration(NamedTuple):
    """What to subtract from each batch, whether that is known, and the regions of all together."""

    shifts: Array
    known: Array
    #: For each batch, the squared distance within which its regions match others.
    tolerances: Array
    #: The batches that have no region in common with any other.
    apart: Array
    atlas: Array


def squared_distances(a: Array, b: Array) -> Array:
    """Between each row of `a` and each row of `b`."""
    return np.maximum((a**2).sum(axis=-1)[..., None] - 2 * a @ b.T + (b**2).sum(axis=1), 0)


class _Fit(NamedTuple):
    shift: Array
    matched: float
    #: The covariance of the matched regions with their partners. One region alone fits anywhere, and has none.
    structure: float
    #: The same as a correlation.
    likeness: float


def _settle(batch: States, atlas: Array, shift: Array, tolerance: float) -> _Fit:
    """Move to the nearest fit. Regions without a partner lose their say."""
    for _ in range(_STEPS):
        distances = squared_distances(batch.means - shift, atlas)
        partners, gaps = atlas[distances.argmin(axis=1)], distances.min(axis=1)
        weights = batch.shares / (tolerance + gaps) ** 2
        shift = weights @ (batch.means - partners) / weights.sum()
    weights = batch.shares * np.exp(-((batch.means - shift - partners) ** 2).sum(axis=1) / (2 * tolerance))
    ours, theirs = (part - weights @ part / max(weights.sum(), 1e-30) for part in (batch.means, partners))
    structure, spreads = (
        float(weights @ (ours * theirs).sum(axis=1)),
        [weights @ (part**2).sum(axis=1) for part in (ours, theirs)],
    )
    return _Fit(shift, float(weights.sum()), structure, structure / max(np.sqrt(np.prod(spreads)), 1e-30))


def _best_fit(batch: States, atlas: Array, usual: Array, tolerance: float) -> _Fit:
    near = _settle(batch, atlas, usual, tolerance)
    if near.matched > 1 - _MARGIN or len(batch.shares) == 1:
        return near
    starts = (batch.means[np.argsort(-batch.shares)[:3], None] - atlas).reshape(-1, atlas.shape[1])
    scores = (
        np.exp(-squared_distances(batch.means - starts[:, None], atlas).min(axis=2) / (4 * tolerance)) @ batch.shares
    )
    far = max(
        (_settle(batch, atlas, start, tolerance) for start in starts[np.argsort(-scores)[:3]]),
        key=lambda fit: fit.structure,
    )
    return (
        far
        if far.structure > max(1.5 * near.structure, tolerance / 2) and far.matched > near.matched + _MARGIN
        else near
    )


def _loose_fit(batch: States, atlas: Array, tolerance: float) -> _Fit | None:
    """A strong effect also bends the regions' places, but together they still vary as their partners do."""
    if batch.spread < tolerance:
        return None
    centre = batch.shares @ batch.means
    starts = np.vstack(
        [
            centre - atlas.mean(axis=0),
            (batch.means[np.argsort(-batch.shares)[:3], None] - atlas).reshape(-1, len(centre)),
        ]
    )
    gaps = squared_distances(batch.means - starts[:, None], atlas).min(axis=2) @ batch.shares
    fit = max(
        (_settle(batch, atlas, start, 2 * batch.spread) for start in starts[[0, *np.argsort(gaps)[:3]]]),
        key=lambda fit: fit.matched,
    )
    # A lesser shift could as well be the next stretch of the same tissue.
    return (
        fit
        if fit.likeness > _ALIKE and fit.structure > tolerance / 2 and fit.shift @ fit.shift > 2 * batch.spread
        else None
    )


def register(batches: list[States], tolerance: float, *, always: bool = False) -> Registration:
    """Start from the most varied batch. Two regions match within the squared distance `tolerance`.

    A shift is taken if it brings several regions onto their partners at once, or if it is no larger
    than such shifts are. A batch with one region thus stays where it is, unless a partner is near.
    With `always`, a batch that finds no fit is taken to have the make-up of the first.
    """
    order = np.argsort([-batch.spread for batch in batches], kind="stable")
    shifts, known = np.zeros((len(batches), batches[0].means.shape[1])), np.zeros(len(batches), bool)
    atlas, proven, tolerances = batches[order[0]].means, [order[0]], np.full(len(batches), tolerance)
    for b in order[1:]:
        usual = shifts[proven].mean(axis=0)
        fit = _best_fit(batches[b], atlas, usual, tolerance)
        scatter = ((shifts[proven] - usual) ** 2).sum() / max(len(proven) - 1, 1)
        if fit.structure > tolerance / 2:
            if (bend := min(_BEND * ((fit.shift - usual) ** 2).sum(), batches[b].spread)) > tolerance:
                fit, tolerances[b] = _settle(batches[b], atlas, fit.shift, bend), bend
            proven.append(b)
        elif fit.matched < 1 - _MARGIN and (loose := _loose_fit(batches[b], atlas, tolerance)) is not None:
            fit, tolerances[b] = loose, max(tolerance, batches[b].spread)
            proven.append(b)
        known[b] = b in proven or ((fit.shift - usual) ** 2).sum() < 2 * tolerance + 3 * scatter
        shifts[b] = fit.shift if known[b] else usual
        if always and not known[b]:
            centres = [batch.shares @ batch.means for batch in (batches[b], batches[order[0]])]
            shifts[b], known[b], tolerances[b] = centres[0] - centres[1], True, tolerance + 4 * batches[b].spread
        moved = batches[b].means - shifts[b]
        atlas = np.vstack([atlas, moved[squared_distances(moved, atlas).min(axis=1) > tolerances[b]]])
    known[order[0]] = True
    moved = np.vstack([batch.means - shift for batch, shift in zip(batches, shifts, strict=True)])
    owner = np.repeat(np.arange(len(batches)), [len(batch.shares) for batch in batches])
    apart = [
        b
        for b in np.flatnonzero(~known)
        if squared_distances(moved[owner == b], moved[owner != b]).min() > 2 * tolerance
    ]
    return Registration(shifts, known, tolerances, np.array(apart, int), atlas)
