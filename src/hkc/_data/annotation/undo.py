"""The difference between two annotations, which can be undone later."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Mapping

    from hkc._data.annotation.base import Annotation
    from hkc._types import Array

_LAYERS = ("marks", "learnt", "branches")


class _Side(NamedTuple):
    """What the changed spots held at one time."""

    layers: list[Array]
    confidence: Array | None
    colours: Mapping[str, str]


@dataclass(frozen=True)
class Change:
    """For each layer, the spots that changed."""

    names: tuple[str, ...]
    rows: list[Array]
    before: _Side
    after: _Side

    @classmethod
    def between(cls, old: Annotation, new: Annotation) -> Change:
        """What leads from `old` to `new`."""
        names = tuple(dict.fromkeys((*old.names, *new.names)))
        layers = [[_recoded(getattr(side, layer), side.names, names) for layer in _LAYERS] for side in (old, new)]
        rows = [np.flatnonzero(a != b).astype(np.int32) for a, b in zip(*layers, strict=True)]
        before, after = (
            _Side(
                [layer[changed] for layer, changed in zip(own, rows, strict=True)],
                None if side.confidence is None else side.confidence.astype(np.float16),
                side.colours,
            )
            for own, side in zip(layers, (old, new), strict=True)
        )
        return cls(names, rows, before, after)

    def reversed(self) -> Change:
        """The way back."""
        return replace(self, before=self.after, after=self.before)

    def apply(self, said: Annotation) -> Annotation:
        """Make the change wherever things still are as it found them, so that what was said since stays."""
        said, layers = said.knowing(self.names), {}
        for layer, rows, old, new in zip(_LAYERS, self.rows, self.before.layers, self.after.layers, strict=True):
            layers[layer] = codes = getattr(said, layer).copy()
            same = codes[rows] == _recoded(old, self.names, said.names)
            codes[rows[same]] = _recoded(new, self.names, said.names)[same]
        colours = {
            name: colour
            for name, colour in self.after.colours.items()
            if name not in said.colours or said.colours[name] == self.before.colours.get(name)
        }
        confidence, found = said.confidence, self.before.confidence
        if confidence is None or found is None:
            confidence = self.after.confidence if confidence is found else confidence
        elif np.array_equal(confidence.astype(np.float16), found, equal_nan=True):
            confidence = self.after.confidence
        return replace(said, confidence=confidence, colours={**said.colours, **colours}, **layers)


def _recoded(codes: Array, names: tuple[str, ...], into: tuple[str, ...]) -> Array:
    return np.array([*map(into.index, names), -1], np.int16)[codes]
