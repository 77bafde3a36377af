"""What the user says of the spots, and which word counts.

A mark always wins, though one of its children may refine it. Under it, the latest call wins on the spots that it
speaks of: `spread` lays its names over the named branches, and `annotate` lifts them from the branches that it names.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._data.annotation.names import Names
from hkc.core.propagation.confidence import BRANCH_RELIABILITY

if TYPE_CHECKING:
    from collections.abc import Collection, Iterable, Mapping, Sequence

    from hkc._types import Array

#: Names of some spots: each with its mask or rows. A later one overrides an earlier, and "" removes.
Assignments = list[tuple[str, "Array"]]
#: What ``astype(str)`` makes of a missing value.
MISSING = {"nan", "None", "<NA>"}
LAYERS = ("marks", "learnt", "branches", "carried", "markers")
WEAK_CONFIDENCES = ("carried_confidence", "markers_confidence")


@dataclass(frozen=True)
class Annotation:
    """Layers of names. Each has one entry a spot: its place in `names`, or -1."""

    names: Names
    marks: Array
    #: From `spread` or `transfer`.
    learnt: Array
    #: From `annotate`.
    branches: Array
    #: Weak labels, which show only through `learnt`: from `transfer`, and from marker genes.
    carried: Array
    markers: Array
    #: The probability that the learnt label is right, the same for each coarser level as (spot, level).
    confidence: Array | None = None
    coarser: Array | None = None
    #: How reliable each weak label is. Beside no label, 0 says that the spot resembles none, and more than that
    #: is the reliability of a labelled branch that `transfer` brought.
    carried_confidence: Array | None = None
    markers_confidence: Array | None = None

    @classmethod
    def empty(cls, n: int, names: Names | None = None) -> Annotation:
        """Nothing said of `n` spots."""
        return cls(names or Names(), *[np.broadcast_to(np.int16(-1), n)] * len(LAYERS))

    @cached_property
    def unmarked(self) -> Array:
        """Each spot's name if there were no marks."""
        return np.where(self.learnt >= 0, self.learnt, self.branches)

    @cached_property
    def taught(self) -> Array:
        """Each spot's name if nothing had been learnt."""
        return np.where(self.marks >= 0, self.marks, self.branches)

    @cached_property
    def shown(self) -> Array:
        """Each spot's one name: the finest that it has."""
        own = self.marks >= 0
        if self.names.depth > 1:
            own &= ~self.covers[self.marks, self.unmarked]
        return np.where(own, self.marks, self.unmarked)

    @cached_property
    def covers(self) -> Array:
        """Whether one name stands for another, by their codes. The last row and column are for no name."""
        table = np.zeros((len(self.names) + 1,) * 2, bool)
        for code, name in enumerate(self.names):
            table[[self.names.codes[own] for own in self.names.lineage(name)], code] = True
        return table

    @property
    def weak_layers(self) -> list[tuple[Array, Array | None]]:
        """The layers of weak labels with their reliability, where that is known. A later one overrides an earlier."""
        carried, of_branches = self.carried_confidence, None
        if carried is not None:
            of_branches = np.where((self.carried < 0) & (carried > 0), carried, np.nan)
        return [(self.carried, carried), (self.markers, self.markers_confidence), (self.branches, of_branches)]

    @property
    def confidences(self) -> Array:
        """As `with_learnt` takes them. A level whose own is not known has that of the finest."""
        finest = np.full(len(self.marks), np.nan, np.float32) if self.confidence is None else self.confidence
        if self.coarser is None or self.coarser.shape[1] != self.names.depth - 1:
            return np.repeat(finest[:, None], self.names.depth, axis=1)
        return np.column_stack([self.coarser, finest])

    def called(self, name: str) -> Array:
        """The mask of the spots that go by `name`, or by a name below it."""
        return self.covers[self.names.codes.get(name, -1)][self.shown]

    def column(self, layer: Array) -> pd.Categorical:
        """A layer as text."""
        return pd.Categorical.from_codes(layer, pd.Index(list(self.names), object), validate=False)

    def used(self, layer: Array) -> list[str]:
        """The names that some spot has in `layer`."""
        counts = np.bincount(layer + 1, minlength=len(self.names) + 1)[1:]
        return [name for name, count in zip(self.names, counts, strict=True) if count]

    def shared(self, layer: Array, groups: Array, k: int) -> list[str]:
        """For each of `k` groups of spots, the finest name that stands for all of them in `layer`, or nothing."""
        table, names = cross_table(groups, k, layer + 1, len(self.names) + 1), np.array(["", *self.names], object)
        return [self.names.common(names[row > 0]) for row in table]

    def under(self, names: Names, new: Mapping[str, str] | None = None, layers: Iterable[str] = LAYERS) -> Annotation:
        """With another table of names. In `layers`, the spots of a name in `new` get its new one."""

        def recoded(layer: str) -> Array:
            targets = [new.get(name, name) if new and layer in layers else name for name in self.names]
            codes = np.array([*(names.codes.get(name, -1) for name in targets), -1], np.int16)
            return (
                getattr(self, layer) if (codes[:-1] == np.arange(len(targets))).all() else codes[getattr(self, layer)]
            )

        return replace(self, names=names, **{layer: recoded(layer) for layer in LAYERS})

    def written(self, layer: str, assignments: Assignments) -> Annotation:
        """With further names in one layer, and nothing else changed."""
        names, codes = self.names.knowing(name for name, _ in assignments), getattr(self, layer).copy()
        for name, spots in assignments:
            codes[spots] = names.codes[name]
        return replace(self, names=names, **{layer: codes})

    def filled(self, layer: str, column: pd.Categorical) -> Annotation:
        """With a whole layer from a column."""
        names = self.names.knowing(column.categories)
        codes = np.array([*(names.codes[name] for name in column.categories), -1], np.int16)
        return replace(self, names=names, **{layer: codes[column.codes]})

    def marked(self, assignments: Assignments) -> Annotation:
        """With further marks. One that names a parent says "one of these", and so leaves a finer mark in place."""
        new = self.written("marks", assignments)
        if new.names.depth > 1:
            new = replace(new, marks=np.where(new.covers[new.marks, self.marks], self.marks, new.marks))
        return new

    def with_branches(self, assignments: Assignments) -> Annotation:
        """With further named branches."""
        if (confidence := self.confidence) is not None:
            confidence = confidence.copy()
            for name, spots in assignments:
                confidence[spots] = BRANCH_RELIABILITY if name else np.nan
        lifted = self.written("learnt", [("", spots) for _, spots in assignments])
        return replace(lifted.written("branches", assignments), confidence=confidence)

    def with_learnt(self, learnt: Array, confidence: Array) -> Annotation:
        """With all that was learnt. `confidence` has one column a level, the finest last."""
        return replace(self, learnt=learnt, confidence=confidence[:, -1], coarser=confidence[:, :-1])

    def renamed(self, new: Mapping[str, str]) -> Annotation:
        """With names exchanged in all layers. Two that become one are merged."""
        return self.under(self.names.renamed(new), new)

    def deleted(self, names: Collection[str], *, marks: bool) -> Annotation:
        """The spots and the children of `names` pass to their parents. Without `marks`, marked names live on."""
        layers = LAYERS if marks else LAYERS[1:]
        gone = set(names) - set(() if marks else self.used(self.marks))
        new = self.under(self.names.without(gone), {name: self.names.nearest(name, names) for name in names}, layers)
        if self.confidence is None:
            return new
        return replace(new, confidence=np.where(new.shown >= 0, self.confidence, np.float32(np.nan)))

    def at_level(self, level: int) -> Annotation:
        """With each name cut back to its `level` coarsest parts."""
        finer = [name for name in self.names if len(self.names.lineage(name)) > level]
        new = self.under(self.names.without(finer), {name: self.names.lineage(name)[level - 1] for name in finer})
        # A parent is at least as sure as its child, which is all that is known if it was made after the learning.
        if self.confidence is not None and self.coarser is not None and level <= self.coarser.shape[1]:
            new = replace(new, confidence=np.maximum(self.confidence, self.coarser[:, level - 1]))
        return replace(new, coarser=None)

    def tidied(self) -> Annotation:
        """Without the names that have no spot in any layer, no parent and no child.

        Beside transferred labels all stay, since a correction may bring back one of the model's, with its colour.
        """
        if (self.carried >= 0).any():
            return self
        kept = {name for layer in LAYERS for name in self.used(getattr(self, layer))}
        kept |= {own for name in self.names if self.names[name].parent for own in self.names.lineage(name)}
        return self.under(self.names.without(unused)) if (unused := set(self.names) - kept) else self

    def only_marks(self) -> Annotation:
        """What holds whatever the tree is."""
        return replace(Annotation.empty(len(self.marks), self.names.changed(self.names, within="")), marks=self.marks)


def cross_table(rows: Array, n_rows: int, columns: Array, n_columns: int) -> Array:
    """The number of spots with each pair of codes; -1 is counted nowhere."""
    cells = (rows.astype(np.int64) + 1) * (n_columns + 1) + columns + 1
    return np.bincount(cells, minlength=(n_rows + 1) * (n_columns + 1)).reshape(n_rows + 1, -1)[1:, 1:]


def as_names(values: pd.Series | Sequence[object], missing: Collection[str] = ()) -> pd.Categorical:
    """A column as text, less the `missing` words. Whole numbers lose the ``.0`` that missing values gave them."""
    found = pd.Categorical(values)
    used = np.bincount(found.codes.astype(np.intp) + 1, minlength=len(found.categories) + 1)[1:] > 0
    texts = [str(int(c)) if isinstance(c, float) and c.is_integer() else str(c) for c in found.categories]
    kept = [text if is_used and text not in missing else None for text, is_used in zip(texts, used, strict=True)]
    codes, names = pd.factorize(np.array(kept, object))
    return pd.Categorical.from_codes(np.append(codes, -1)[found.codes], pd.Index(names, object), validate=False)


def assignments_of(names: pd.Categorical, rows: Array | None = None) -> Assignments:
    """What a column says of `rows`, by default of all spots."""
    Names().knowing(names.categories)  # refuses a column of barcodes before it is gone through
    rows = np.arange(len(names)) if rows is None else rows
    return [(name, rows[names.codes == code]) for code, name in enumerate(names.categories)]
