"""Whether outlines lie where the expression changes, or would if they were moved.

A placement scores the share of the embedding's variance that the outlines' names explain.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import shapely

from hkc.core.space.graph import group_sums

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from hkc._types import Array

#: The side of the picture of the outlines, in pixels, and the most spots that are compared with it.
_SIDE, MAX_SPOTS = 256, 4000
#: A moved copy must explain this many times as much as the outlines do. It takes more where a free search found it,
#: or where there is only one name.
BETTER, BETTER_SEARCHED, BETTER_ALONE = 1.35, 1.5, 2.5
#: A move is not named as the cause if one of another kind explains this share as much.
CLEAR = 0.92
#: It must hold this share of all spots, since a small outline fits many places, and this share of what they held.
LEAST_COVER, KEPT_COVER = 0.2, 0.97
#: Any few strokes explain more once they are enlarged. So those must then hold this share.
ENLARGED_COVER = 0.6


class Fit(NamedTuple):
    """A way to move the outlines, and how well they then fit."""

    score: float
    cover: float
    #: ``"swap"``, ``"flip x"``, ``"flip y"``, ``"turn"``, ``"shift"`` or ``"scale"``; and its axis, offset or factor.
    kind: str
    amount: Any = None


@dataclass(frozen=True)
class Drawing:
    """Outlines as a picture of their names, with 0 for none, and the spots that they are compared with."""

    picture: Array
    corner: Array
    pixel: Array
    xy: Array
    centred: Array

    @classmethod
    def of(cls, polygons: Sequence[Any], codes: Sequence[int], xy: Array, embedding: Array) -> Drawing:
        """A later polygon lies over an earlier."""
        corner, end = shapely.total_bounds(polygons).reshape(2, 2)
        picture, pixel = np.zeros((_SIDE + 2, _SIDE + 2), np.int32), (end - corner) / _SIDE
        for polygon, code in zip(polygons, codes, strict=True):
            (left, top), (right, bottom) = ((np.reshape(polygon.bounds, (2, 2)) - corner) / pixel).astype(int)
            x, y = np.mgrid[left : min(right + 1, _SIDE), top : min(bottom + 1, _SIDE)].reshape(2, -1)
            inside = shapely.intersects_xy(polygon, corner + (np.c_[x, y] + 0.5) * pixel)
            picture[x[inside] + 1, y[inside] + 1] = code + 1
        centred = embedding - embedding.mean(axis=0)
        return cls(picture, corner, pixel, xy, centred / max(np.linalg.norm(centred), 1e-30))

    def fit(self, places: Array, kind: str = "", amount: Any = None) -> Fit:
        """If each spot were at its place among the outlines."""
        codes = self.picture[tuple(((places - self.corner) / self.pixel + 1).clip(0, _SIDE + 1).astype(int).T)]
        sizes = np.bincount(codes)
        between = (group_sums(self.centred, codes, len(sizes)) ** 2).sum(axis=1) @ (1 / sizes.clip(1))
        return Fit(float(between - (np.count_nonzero(sizes) - 1) / len(codes)), 1 - sizes[0] / len(codes), kind, amount)

    def _shifted(self, x: float, y: float) -> Fit:
        return self.fit(self.xy - (x, y), "shift", (x, y))

    def _flipped(self, axis: int, middle: float) -> Fit:
        return self.fit(np.where(np.arange(2) == axis, 2 * middle - self.xy, self.xy), f"flip {'xy'[axis]}", middle)

    def _turned(self, quarters: int, x: float, y: float) -> Fit:
        """The spots' middle comes to lie at (x, y) among the outlines."""
        offsets = (self.xy - (self.xy.min(axis=0) + self.xy.max(axis=0)) / 2) @ [1, 1j] * 1j**quarters
        return self.fit(np.c_[offsets.real + x, offsets.imag + y], "turn", quarters)

    def _scaled(self, log: float) -> Fit:
        return self.fit(self.xy * np.exp(log), "scale", np.exp(log))

    def mistake(self, scales: Sequence[float]) -> Fit | None:
        """The usual mistake whose undoing fits clearly better, if any. `scales` are those that the data know of."""
        given, alone = self.fit(self.xy), self.picture.max() < 2
        least = max(KEPT_COVER * given.cover, LEAST_COVER)
        low, high, size = self.xy.min(axis=0), self.xy.max(axis=0), self.pixel * _SIDE
        ours, theirs, reach = (low + high) / 2, self.corner + size / 2, np.maximum(high - low, size) / 2
        fits = [self.fit(self.xy[:, ::-1], "swap"), *(self._scaled(np.log(scale)) for scale in scales)]
        # One name alone would only be moved to wherever the tissue is most distinct.
        if not alone:
            ratio = np.hypot(*theirs) / (np.hypot(*ours) + 1e-30)
            fits += [
                _climbed(partial(self._flipped, i), [(ours + theirs)[i] / 2], [reach[i] / 2], 21, least) for i in (1, 0)
            ]
            fits += [_climbed(self._scaled, [np.log(ratio + 1e-30)], [1], 81, least)]
            fits += [_climbed(partial(self._turned, i), theirs, reach / 2, 7, least) for i in (1, 2, 3)]
            fits += [_climbed(self._shifted, ours - theirs, reach, 15, least)]
        bars = dict.fromkeys(("shift", "scale", "turn"), BETTER_SEARCHED)
        fits = [
            fit
            for fit in fits
            if fit.cover >= (ENLARGED_COVER if fit.kind == "scale" and 0.01 < given.cover < LEAST_COVER else least)
            and fit.score > (BETTER_ALONE if alone else bars.get(fit.kind, BETTER)) * max(given.score, 0.01)
        ]
        if not fits:
            return None
        # The simplest that does about as well as any. It is the cause only if no other kind comes near.
        best = next(fit for fit in fits if fit.score >= 0.96 * max(own.score for own in fits))
        rivals = [fit for fit in fits if fit.kind != best.kind and fit.score > CLEAR * best.score]
        return best._replace(kind="unclear") if rivals else best


def _climbed(fit: Callable[..., Fit], start: Any, reach: Any, n: int, least: float) -> Fit:
    """The best on a grid, and then on two finer ones around that. Covering less than `least` costs dearly."""
    for steps in (n, 5, 5):
        places = list(product(*np.linspace(np.subtract(start, reach), np.add(start, reach), steps).T))
        fits = ((fit(*place), place) for place in places)
        best, start = max(fits, key=lambda pair: pair[0].score * min(pair[0].cover / least, 1) ** 3)
        reach = np.divide(reach, (steps - 1) / 2)
    return best
