"""The chance that a name is right.

Each name competes with the others, and with the possibility that the tissue is none of them. The weights started
from a fit to simulated strokes on the set `sections`, and were then moved by hand: those for marks up, since that fit
was too timid, and those for doubt and for other sections up too, to err on the side of caution.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.learning.belief import Belief
    from hkc.core.space.tiling import Tiling

#: Nats for a name's share in the learner's own naming, as a logarithm, and the share below which it counts no less.
SHARE, LEAST_SHARE = 0.3, 0.01
#: Nats for its share of all the tissue, likewise. A name that is seldom given is more often wrong.
COMMON = 0.21
#: Nats for the likeness to its nearest marks, and for the belief in it.
LIKENESS, BELIEF = 2.7, 3.7
#: Nats for none of the names: at the outset, less for familiar tissue, more for doubtful hints and in a section
#: without evidence.
NONE, FAMILIAR, DOUBT, ELSEWHERE = -0.3, 2.65, 1.0, 2.1
#: Tissue resembles no name if there are no hints, and it has less than this likeness to any mark.
STRANGE = 0.25


class Named(NamedTuple):
    """Each spot's class, and the chance that it is right as (spot, level), the finest level last."""

    labels: Array
    confidence: Array
    #: From 0 to 1; above a half, the spot resembles no class.
    strange: Array


def support(belief: Belief, shares: Array, sections: Array) -> Array:
    """For each anchor and name, the nats that its evidence gives it over none of the names."""
    nearest, trust = belief.likeness.max(axis=1), belief.hinted.sum(axis=1)
    # Hints hold only as far as they are trusted, unless a mark vouches for that tissue.
    doubt = np.where(trust > 0, 1 - trust, 0) * (1 - nearest).clip(0)
    said = np.bincount(sections, trust + belief.marked)[sections] > 0
    none = NONE - FAMILIAR * np.maximum(nearest, (trust > 0) / 2) + DOUBT * doubt + ELSEWHERE * ~said
    common = COMMON * np.log(shares.mean(axis=0) + LEAST_SHARE)
    return LIKENESS * belief.likeness + BELIEF * belief.values + common - none[:, None]


def strangeness(belief: Belief) -> Array:
    """For each anchor, 1 if it resembles no name."""
    return (belief.likeness.max(axis=1) < STRANGE) * (not belief.hinted.any())


def chances(shares: Array, supported: Array, allowed: Array, marked: Array) -> Array:
    """As (spot, class). A row's sum falls short of 1 by the chance of none, which a mark rules out."""
    odds = np.exp(SHARE * np.log(shares.clip(LEAST_SHARE, 1)) + supported) * allowed
    return odds / (odds.sum(axis=1) + ~marked).clip(1e-30)[:, None]


def named(labels: Array, chances: Array, kin: Array, strange: Array) -> Named:
    """A coarser name has the chances of all its classes."""
    confidence = np.column_stack([np.einsum("ij,ij->i", chances, level[labels]) for level in kin.astype(np.float32)])
    return Named(labels, confidence.clip(0, 1), strange)


def gather(tiling: Tiling, parts: list[Named]) -> Named:
    """Put the results of the tiles' own nodes in the order of the spots."""
    order = np.empty(sum(len(tile.own) for tile in tiling.tiles), np.int32)
    order[np.concatenate([tile.own for tile in tiling.tiles])] = np.arange(len(order))
    return Named(*(np.concatenate(own)[order] for own in zip(*parts, strict=True)))
