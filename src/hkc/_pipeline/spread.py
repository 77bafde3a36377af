"""From what the user has said of some spots to a name for each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hkc._pipeline.attributes import describe
from hkc._pipeline.main import among_all, lay_out, stored_recipe
from hkc.core.clustering.request import Request
from hkc.core.learning.learner import Learner
from hkc.core.methods import choose_method

if TYPE_CHECKING:
    from hkc._data.annotation.base import Annotation
    from hkc._data.read.input import Input
    from hkc._data.result.base import Result
    from hkc._types import Array


def rows_to_name(result: Result) -> Array:
    """The spots with a region, and those that a transfer found none for."""
    return np.flatnonzero((result.leaves >= 0) | (False if result.unmatched is None else result.unmatched))


def names_to_spread(annotation: Annotation, rows: Array) -> Array:
    """The codes of the names that the user gave to `rows`. Raises unless there is a choice."""
    own = annotation.taught[rows]
    if len(codes := np.flatnonzero(np.bincount(own + 1)[1:])) < 2:
        found = f"only {list(annotation.names)[codes[0]]!r} has been given" if len(codes) else "none has been given"
        raise ValueError(
            f"Spreading needs two names or more on the clustered spots, and {found}. Mark some spots of each region "
            "with `hkc.tl.mark`, or name branches with `hkc.tl.annotate`. One name such as 'other' may stand for "
            "all the rest."
        )
    return codes


@dataclass(frozen=True)
class Spreader:
    """Made once for a result, and called after each stroke."""

    input: Input
    learner: Learner

    @classmethod
    def prepare(cls, input: Input, result: Result) -> Spreader:
        """Describe the spots as the default does, whichever kernel found the regions."""
        n_hops, seed, stored = result.params["n_hops"], result.params["random_state"], stored_recipe(result)
        method = choose_method(Request(n_hops=n_hops), len(input.rows))
        layout = lay_out(input, (recipe := stored.as_default()).preset, method)
        points = describe(input, layout, recipe, seed).points
        return cls(input, Learner.prepare(points, layout, result.whole.leaves[input.rows], n_hops, seed))

    def __call__(self, annotation: Annotation) -> Annotation:
        """`annotation` with a learnt name and a confidence for each spot."""
        rows = self.input.rows
        codes, number = names_to_spread(annotation, rows), np.full(len(annotation.names) + 1, -1)
        number[codes] = np.arange(len(codes))
        found = self.learner.spread(number[annotation.marks[rows]], number[annotation.branches[rows]], len(codes))
        learnt = among_all(self.input, codes[found.labels].astype(np.int16), -1)
        return replace(annotation, learnt=learnt, confidence=among_all(self.input, found.confidence, np.nan))
