"""From what is known of some spots to a name for each."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hkc._pipeline.attributes import describe
from hkc._pipeline.main import lay_out, stored_recipe
from hkc.core.clustering.request import Request
from hkc.core.learning.evidence import Evidence
from hkc.core.learning.learner import Learner
from hkc.core.methods import choose_method

if TYPE_CHECKING:
    from collections.abc import Sequence

    from hkc._data.annotation.base import Annotation
    from hkc._data.annotation.names import Names
    from hkc._data.read.input import Input
    from hkc._data.result.base import Result
    from hkc._types import Array
    from hkc.core.space.graph import Graph
    from hkc.core.space.layout import Layout


def rows_to_name(result: Result) -> Array:
    """The spots with a region, and those that a transfer found none for."""
    return np.flatnonzero((result.leaves >= 0) | (False if result.unmatched is None else result.unmatched))


def kin_of(names: Names, classes: Sequence[str]) -> Array:
    """As (level, class, class): whether two classes have one name at that level."""
    above = [[names.lineage(name)[:level][-1:] for name in classes] for level in range(1, names.depth + 1)]
    return np.array([[[a == b for a in own] for b in own] for own in above])


class Lesson(NamedTuple):
    """The names that spots can get, by their codes, and the evidence for them."""

    codes: Array
    evidence: Evidence

    @classmethod
    def of(cls, annotation: Annotation, rows: Array) -> Lesson:
        """Raises unless there is a choice. A parent is chosen only where it has no two children to choose from."""
        names, marks, carried = annotation.names, annotation.marks[rows], annotation.carried_confidence
        hints, trust = annotation.carried[rows], np.ones(len(rows)) if carried is None else np.nan_to_num(carried[rows])
        for layer in (annotation.markers[rows], annotation.branches[rows]):
            hints, trust = np.where(layer >= 0, layer, hints), np.where(layer >= 0, 1, trust)
        given = {*annotation.used(marks), *annotation.used(hints)}
        classes = names.choices([name for name in names if name in given])
        if len(classes) < 2:
            found = f"only {classes[0]!r} has been given" if classes else "none has been given"
            raise ValueError(
                f"Spreading needs two names or more on the clustered spots, and {found}. Mark some spots of each "
                "region with `hkc.tl.mark`, name branches with `hkc.tl.annotate`, or pass `markers`. One name such "
                "as 'other' may stand for all the rest."
            )
        codes = np.array([names.codes[name] for name in classes])
        stands_for = annotation.covers[:, codes]
        stands_for[codes], stands_for[-1] = np.eye(len(codes), dtype=bool), True
        return cls(codes, Evidence(marks, hints, trust, stands_for, kin_of(names, classes)))


class Spread(NamedTuple):
    """The annotation with what was learnt, and the share of the spots that resemble no name."""

    annotation: Annotation
    strange: float


@dataclass(frozen=True)
class Spreader:
    """Made once for a result, and called after each stroke. It holds on to no AnnData."""

    rows: Array
    graph: Graph
    learner: Learner

    @classmethod
    def prepare(cls, input: Input, result: Result, layout: Layout | None = None) -> Spreader:
        """Describe the spots as the default does, whichever kernel found the regions."""
        n_hops, seed = result.params["n_hops"], result.params["random_state"]
        recipe = stored_recipe(result).as_default()
        layout = layout or lay_out(input, recipe.preset, choose_method(Request(n_hops=n_hops), len(input.rows)))
        points = describe(input, layout, recipe, seed).points
        return cls(
            input.rows, layout.graph, Learner.prepare(points, layout, result.whole.leaves[input.rows], n_hops, seed)
        )

    def __call__(self, annotation: Annotation) -> Spread:
        """`annotation` with a learnt name and a confidence for each spot."""
        codes, evidence = Lesson.of(annotation, self.rows)
        found, n = self.learner.spread(evidence), len(annotation.marks)
        learnt, confidence = np.full(n, -1, np.int16), np.full((n, len(evidence.kin)), np.nan, np.float32)
        learnt[self.rows], confidence[self.rows] = codes[found.labels], found.confidence
        return Spread(annotation.with_learnt(learnt, confidence), float((found.strange > 0.5).mean()))
