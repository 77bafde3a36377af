"""A run as plain values, apart from how it is stored."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from hkc._data.annotation.base import Annotation, cross_table
from hkc.core.kernels.features import set_sizes

if TYPE_CHECKING:
    from collections.abc import Mapping

    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram

T = TypeVar("T")


@dataclass(frozen=True)
class Finer:
    """The whole tree, whose first splits are those of the reported one, and each spot's leaf in it or -1."""

    tree: Dendrogram
    leaves: Array


@dataclass(frozen=True)
class Comparison:
    """From `compare`."""

    #: One row a split.
    table: pd.DataFrame
    #: One row a sample: its name, its group, and each split's share on the left.
    samples: Array
    groups: Array
    shares: Array
    groupby: str
    #: The groups, the reference first.
    order: Array


class Titled(NamedTuple):
    """What the spots go by: their names, or else their regions' labels."""

    titles: list[str]
    colours: list[str]
    #: Each spot's place among `titles`, -1 for none.
    codes: Array


@dataclass(frozen=True)
class Result:
    """A run, in terms of the tree's leaves. Lists have one entry a leaf, from left to right."""

    tree: Dendrogram
    #: The leaf of each spot, -1 for none.
    leaves: Array
    confidence: Array
    labels: list[str]
    colours: list[str]
    params: dict[str, Any]
    finer: Finer | None = None
    annotation: Annotation | None = None
    #: The name that all spots of a leaf share, or nothing. A leaf without spots keeps the one that it had.
    names: list[str] | None = None
    #: From `split_support`; one value a split.
    support: Array | None = None
    #: From `rank_splits`; one row a split, side and gene.
    markers: pd.DataFrame | None = None
    evidence: pd.DataFrame | None = None
    #: One row a modality, with its kind and its share.
    modalities: pd.DataFrame | None = None
    comparison: Comparison | None = None
    #: The genes that went into the components, and those that `mask_var` allowed.
    genes: dict[str, Array] = field(default_factory=dict)
    #: For a cut, the key that it was cut from.
    parent: str | None = None
    #: From `transfer`.
    unmatched: Array | None = None
    #: Set anew when None. Pass None whenever the leaves change their meaning.
    run: int | None = None

    @property
    def whole(self) -> Finer:
        """The finest level that is known."""
        return self.finer or Finer(self.tree, self.leaves)

    @cached_property
    def sizes(self) -> Array:
        """The number of spots in each leaf."""
        return set_sizes(self.leaves, self.tree.n_leaves)

    @property
    def said(self) -> Annotation:
        """The annotation, which may be empty."""
        return self.annotation or Annotation.empty(len(self.leaves))

    def annotated(self, annotation: Annotation) -> Result:
        """With this annotation, and the leaves' names that follow from it."""
        annotation, k = annotation.tidied(), self.tree.n_leaves
        unmarked, shown = (annotation.shared(own, self.leaves, k) for own in (annotation.unmarked, annotation.shown))
        names = [
            (unmarked[leaf] or shown[leaf]) if self.sizes[leaf] else old
            for leaf, old in enumerate(self.names or [""] * k)
        ]
        return replace(self, annotation=annotation, names=names)

    @property
    def titles(self) -> list[str]:
        """What to call each leaf: its name if it has one, else its label."""
        return [name or label for name, label in zip(self.names or self.labels, self.labels, strict=True)]

    @cached_property
    def titled(self) -> Titled:
        """The titles that spots have, in the tree's order. A name without a colour takes its main leaf's."""
        said, k = self.said, self.tree.n_leaves
        places, titles = pd.factorize(np.array([*said.names, *self.labels], object))
        by_leaf = np.append(places[len(said.names) :], -1)
        codes = np.where(said.shown >= 0, np.append(places, -1)[said.shown], by_leaf[self.leaves])
        table = cross_table(self.leaves, k, codes, len(titles))
        main, leading = table.argmax(axis=0), (table == table.max(axis=1, keepdims=True)) & (table > 0)
        order = np.argsort(np.where(leading.any(axis=0), leading.argmax(axis=0), main + 0.5), kind="stable")
        order = order[set_sizes(codes, len(titles))[order] > 0]
        number = np.full(len(titles) + 1, -1, np.int16)
        number[order] = np.arange(len(order))
        colours = [said.colours.get(titles[code], self.colours[main[code]]) for code in order]
        return Titled(list(titles[order]), colours, number[codes])

    def title_of(self, node: tuple[int, ...]) -> str:
        """The title that all leaves under a node share, or nothing."""
        titles = self.titles
        return titles[node[0]] if len({titles[leaf] for leaf in node}) == 1 else ""

    def colour_of(self, node: tuple[int, ...]) -> str:
        """A branch has the colour of its largest leaf."""
        return self.colours[node[int(self.sizes[list(node)].argmax())]]


def from_params(kind: type[T], params: Mapping[str, Any], **given: Any) -> T:
    """A dataclass whose fields are `given`, or else picked out of a result's parameters."""
    return kind(
        **{field.name: params[field.name] for field in fields(cast("Any", kind)) if field.name in params} | given
    )
