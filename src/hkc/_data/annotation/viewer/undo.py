"""The difference between two annotations, which can be undone later."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc._data.annotation.base import LAYERS
from hkc._data.annotation.names import Names

if TYPE_CHECKING:
    from hkc._data.annotation.base import Annotation
    from hkc._types import Array


class _Side(NamedTuple):
    """What the names and the changed spots held at one time."""

    names: Names
    layers: list[Array]
    confidence: Array | None


@dataclass(frozen=True)
class Change:
    """For each layer, the spots that changed. Their codes are places in `names`."""

    names: Names
    rows: list[Array]
    before: _Side
    after: _Side

    @classmethod
    def between(cls, old: Annotation, new: Annotation) -> Change:
        """What leads from `old` to `new`."""
        names = old.names.knowing(new.names)
        layers = [[getattr(side, layer) for layer in LAYERS] for side in (old.under(names), new.under(names))]
        rows = [np.flatnonzero(a != b).astype(np.int32) for a, b in zip(*layers, strict=True)]
        before, after = (
            _Side(
                side.names,
                [layer[changed] for layer, changed in zip(own, rows, strict=True)],
                None if side.confidence is None else side.confidence.astype(np.float16),
            )
            for own, side in zip(layers, (old, new), strict=True)
        )
        return cls(names, rows, before, after)

    def reversed(self) -> Change:
        """The way back."""
        return replace(self, before=self.after, after=self.before)

    def apply(self, annotation: Annotation) -> Annotation:
        """Make the change wherever things still are as it found them, so that what was said since stays."""
        annotation, layers = annotation.under(self._names(annotation.names)), {}
        places = np.array([*(annotation.names.codes[name] for name in self.names), -1], np.int16)
        for layer, rows, old, new in zip(LAYERS, self.rows, self.before.layers, self.after.layers, strict=True):
            layers[layer] = codes = getattr(annotation, layer).copy()
            same = codes[rows] == places[old]
            codes[rows[same]] = places[new[same]]
        confidence, found = annotation.confidence, self.before.confidence
        if confidence is None or found is None:
            confidence = self.after.confidence if confidence is found else confidence
        elif np.array_equal(confidence.astype(np.float16), found, equal_nan=True):
            confidence = self.after.confidence
        return replace(annotation, confidence=confidence, coarser=None, **layers)

    def _names(self, now: Names) -> Names:
        before, after = self.before.names, self.after.names
        since = [(name, now[name]) for name in now if now[name] != before.entries.get(name)]
        # A name that the change took away gives up its parent, and so goes once it has no spots.
        rest = [(name, now[name]._replace(parent="")) for name in now]
        return Names.merged([*since, *after.entries.items(), *rest]).ordered(list(after)).knowing(self.names)
