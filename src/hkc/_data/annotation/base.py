"""What the user says of the spots, and which word counts.

A mark always wins. Under it, the latest call wins on the spots that it speaks of: `spread` lays its
names over the named branches, and `annotate` lifts them again from the branches that it names.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from collections.abc import Iterable, Mapping, Sequence

    from hkc._types import Array

MAX_NAMES = 500
#: Names of some spots: each with its mask or rows. A later one overrides an earlier, and "" removes.
Said = list[tuple[str, "Array"]]


@dataclass(frozen=True)
class Annotation:
    """Three layers of names. Each has one entry a spot: its place in `names`, or -1."""

    names: tuple[str, ...]
    marks: Array
    #: From `spread` or `transfer`.
    learnt: Array
    #: From `annotate`.
    branches: Array
    confidence: Array | None = None
    colours: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def empty(cls, n: int) -> Annotation:
        """Nothing said of `n` spots."""
        return cls((), *np.full((3, n), -1, np.int16))

    @cached_property
    def unmarked(self) -> Array:
        """Each spot's name if there were no marks."""
        return np.where(self.learnt >= 0, self.learnt, self.branches)

    @cached_property
    def shown(self) -> Array:
        """Each spot's one name."""
        return np.where(self.marks >= 0, self.marks, self.unmarked)

    def called(self, name: str) -> Array:
        """The mask of the spots that go by `name`."""
        return self.shown == self.names.index(name) if name in self.names else np.zeros(len(self.marks), bool)

    def knowing(self, names: Iterable[str]) -> Annotation:
        """With a place for each of `names`."""
        known = tuple(dict.fromkeys([*self.names, *filter(None, names)]))
        if len(known) > MAX_NAMES:
            raise ValueError(
                f"That would make {len(known)} names, such as {list(known[-3:])}, and the limit is {MAX_NAMES}. "
                "Names are for regions: check the column or the file."
            )
        _check_storable(known)
        return replace(self, names=known)

    def _written(self, layer: Array, said: Said) -> Array:
        layer = layer.copy()
        for name, spots in said:
            layer[spots] = self.names.index(name) if name else -1
        return layer

    def marked(self, said: Said) -> Annotation:
        """With further marks."""
        known = self.knowing(name for name, _ in said)
        return replace(known, marks=known._written(self.marks, said))

    def with_branches(self, said: Said) -> Annotation:
        """With further named branches."""
        known, confidence = self.knowing(name for name, _ in said), self.confidence
        if confidence is not None:
            confidence = confidence.copy()
            for name, spots in said:
                confidence[spots] = 1 if name else np.nan
        learnt = known._written(self.learnt, [("", spots) for _, spots in said])
        return replace(known, branches=known._written(self.branches, said), learnt=learnt, confidence=confidence)

    def renamed(self, new: Mapping[str, str]) -> Annotation:
        """With names exchanged in all layers. Two that become one are merged, and "" removes a name."""
        targets = [new.get(name, name) for name in self.names]
        _check_storable(names := tuple(dict.fromkeys(filter(None, targets))))
        codes = np.array([*(names.index(name) if name else -1 for name in targets), -1], np.int16)
        # Of merged names, the one that stays as it was keeps its colour.
        order = sorted(self.colours, key=lambda name: new.get(name, name) == name)
        colours = {new.get(name, name): self.colours[name] for name in order if new.get(name, name)}
        return Annotation(names, codes[self.marks], codes[self.learnt], codes[self.branches], self.confidence, colours)

    def tidied(self) -> Annotation:
        """Without the names that no spot has in any layer."""
        layers = self.marks, self.learnt, self.branches
        used = sum(np.bincount(layer + 1, minlength=len(self.names) + 1) for layer in layers)
        unused = [name for name, count in zip(self.names, np.asarray(used)[1:], strict=True) if not count]
        return self.renamed(dict.fromkeys(unused, "")) if unused else self

    def only_marks(self) -> Annotation:
        """What holds whatever the tree is."""
        return replace(Annotation.empty(len(self.marks)), names=self.names, marks=self.marks, colours=self.colours)

    def shared(self, layer: Array, groups: Array, k: int) -> list[str]:
        """For each of `k` groups of spots, the name that all of them have in `layer`, or nothing."""
        table = cross_table(groups, k, layer + 1, len(self.names) + 1)
        return [("", *self.names)[row.argmax()] if np.count_nonzero(row) == 1 else "" for row in table]


def _check_storable(names: Iterable[str]) -> None:
    if bad := [name for name in names if "\0" in name]:
        raise ValueError(f"The name {bad[0]!r} holds a NUL character, so h5ad could not save it. Remove that.")


def cross_table(rows: Array, n_rows: int, columns: Array, n_columns: int) -> Array:
    """The number of spots with each pair of codes; -1 is counted nowhere."""
    cells = (rows.astype(np.int64) + 1) * (n_columns + 1) + columns + 1
    return np.bincount(cells, minlength=(n_rows + 1) * (n_columns + 1)).reshape(n_rows + 1, -1)[1:, 1:]


def as_names(values: pd.Series | Sequence[object]) -> pd.Categorical:
    """A column as text. Whole numbers lose the ``.0`` that missing values gave them."""
    found = pd.Categorical(values).remove_unused_categories()
    texts = [str(int(c)) if isinstance(c, float) and c.is_integer() else str(c) for c in found.categories]
    codes, names = pd.factorize(np.array(texts, object))
    return pd.Categorical.from_codes(np.append(codes, -1)[found.codes], pd.Index(names, object))


def said_by(names: pd.Categorical, rows: Array | None = None) -> Said:
    """What a column says of `rows`, by default of all spots."""
    Annotation.empty(0).knowing(names.categories)
    rows = np.arange(len(names)) if rows is None else rows
    return [(name, rows[names.codes == code]) for code, name in enumerate(names.categories)]
