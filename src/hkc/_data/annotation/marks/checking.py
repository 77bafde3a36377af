"""Refuse shapes that miss the tissue, and warn of those that lie on the wrong part of it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from hkc.core.space.alignment import MAX_SPOTS, Drawing, Fit

if TYPE_CHECKING:
    from collections.abc import Callable

    from hkc._data.annotation.base import Assignments
    from hkc._types import Array
    from hkc.core.space.strokes import Canvas

UNCHECKED = "To apply them as they are, pass `check=False`."
#: The parts whose place on the tissue is looked at, and the fewest spots whose expression tells anything.
_PARTS, _LEAST_SPOTS = 300, 100


@dataclass(frozen=True)
class Checked:
    """Named shapes in the unit of the positions, and what they would mark."""

    canvas: Canvas
    parts: list[tuple[str, Any]]
    assignments: Assignments
    scale: float
    #: The values of `scale` that the data know of, each with what it stands for.
    scales: dict[float, str]
    #: Gives some rows and their embedding, if there are any.
    embedding: Callable[[], tuple[Array, Array] | None]

    def check(self) -> bool:
        """Raise or warn. Returns whether all seems well."""
        if not self.parts:
            raise ValueError("The shapes are empty. Draw some.")
        some = self.parts[:: 1 + len(self.parts) // _PARTS]
        cover = np.array([self.canvas.cover(part) for _, part in some])
        hit = {name for name, rows in self.assignments if len(rows)}
        missed = [name for name in dict.fromkeys(name for name, _ in self.parts) if name not in hit]
        marked = len(np.unique(np.concatenate([rows for _, rows in self.assignments]))) / len(self.canvas.plane.rows)
        # An outline may fall between the spots of an array. That is no sign of another unit if the others fit.
        between = len(hit) > len(missed) and (cover[[name in missed for name, _ in some]] > 0.5).all()
        # A slide may have more tissue than was captured, and a wide loop around the tissue is mostly glass.
        beyond = len(hit) >= max(len(missed), 2) and (marked > 0.25 or cover.mean() >= 0.5)
        loose = marked > 0.25 and all(len(rows) for _, rows in self.assignments)
        fault = f"The shapes of {missed} hit no spot" if missed else "The shapes mostly miss the tissue"
        if ((missed and not between) or (cover.mean() < 0.5 and not loose)) and (not beyond or self._mistake):
            drawn = shapely.total_bounds([part for _, part in self.parts]) * self.scale
            cause = self._cause() if self._mistake else self._known_scale(some)
            raise ValueError(
                f"{fault}. They span {_span(drawn)}, and the spots {_span(self.canvas.bounds)}. {cause} {UNCHECKED}"
            )
        if (len(hit) > 1 or marked > 0.1) and self._mistake:
            text = f"The shapes do not lie where the expression changes. {self._cause()} If not, pass `check=False`."
        elif missed:
            text = f"The shapes of {missed} lie between or beside the spots, and mark none."
        elif cover.mean() < 0.5:
            text = "The shapes lie mostly beside the tissue. Check their unit (`scale`) and their library."
        else:
            return True
        warnings.warn(text, stacklevel=6)
        return False

    @cached_property
    def _mistake(self) -> Fit | None:
        if not (polygons := [pair for pair in self.parts if pair[1].area]) or (found := self.embedding()) is None:
            return None
        (rows, values), plane = found, self.canvas.plane
        own = np.flatnonzero((places := pd.Index(plane.rows).get_indexer(rows)) >= 0)
        if len(own := own[:: 1 + len(own) // MAX_SPOTS]) < _LEAST_SPOTS:
            return None
        names, shapes = zip(*polygons, strict=True)
        drawing = Drawing.of(shapes, pd.factorize(np.array(names, object))[0], plane.xy[places[own]], values[own])
        return drawing.mistake([scale / self.scale for scale in self.scales])

    def _cause(self) -> str:
        fit = self._mistake
        assert fit is not None
        better, again = "They fit it far better", "Correct that in the file, or export them again from the whole image."
        aligned = "If they were drawn on an image that was aligned afterwards, pass its matrix as `transform`."
        if fit.kind == "unclear":
            return f"They would fit it far better elsewhere, and several moves do about as well. {aligned}"
        if fit.kind == "turn":
            return f"{better} when rotated by a {'half' if fit.amount == 2 else 'quarter'} turn. {aligned}"
        if fit.kind == "swap":
            return f"{better} with x and y swapped, as when rows and columns are confused. {again}"
        if fit.kind == "shift":
            x, y = np.multiply(fit.amount, self.scale)
            return f"{better} when shifted by about ({x:.3g}, {y:.3g}), as if drawn on a cropped image. {again}"
        if fit.kind != "scale":
            return f"{better} with {fit.kind[-1]} flipped, as when an image is counted from its other side. {again}"
        for scale, meaning in self.scales.items():
            if np.isclose(scale / self.scale, fit.amount):
                return f"{better} as {meaning}. Pass `scale={scale:.6g}`."
        size = "smaller" if fit.amount > 1 else "larger"
        return f"{better} when {size}, as if in another unit. Look up the image's pixel size, and pass `scale`."

    def _known_scale(self, parts: list[tuple[str, Any]]) -> str:
        """A scale is named only if the data know it, and it puts the shapes on the tissue."""
        for scale, meaning in self.scales.items():
            moved = shapely.transform([part for _, part in parts], lambda xy, own=scale: xy * self.scale / own)
            if np.mean([self.canvas.cover(part) for part in moved]) > 0.8:
                return f"As {meaning} they lie on the tissue: if they are, pass `scale={scale:.6g}`."
        return (
            "If they are in another unit, pass `scale`: their units to one of the positions. If they are of another "
            "section, pass `library_id`. If their image was aligned afterwards, pass its matrix as `transform`."
        )


def _span(bounds: Array) -> str:
    return f"x {bounds[0]:.5g} to {bounds[2]:.5g} and y {bounds[1]:.5g} to {bounds[3]:.5g}"
