"""A run as plain values, apart from how it is stored."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from hkc import __version__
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
    annotation: Annotation
    finer: Finer | None = None
    #: The name that stands for all spots of a leaf, or nothing. A leaf without spots keeps the one that it had.
    names: list[str] | None = None
    #: From `split_support`; one value a split.
    support: Array | None = None
    #: For each split, the ratio of its sides' median counts if it mostly parts spots by those, else NaN.
    count_ratio: Array | None = None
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
    #: The version of hkc that found the regions; empty if that was before it was recorded.
    version: str = __version__
    #: Whether this stands for a column of ``.obs`` that hkc did not make.
    is_column: bool = False

    @property
    def whole(self) -> Finer:
        """The finest level that is known."""
        return self.finer or Finer(self.tree, self.leaves)

    @cached_property
    def sizes(self) -> Array:
        """The number of spots in each leaf."""
        return set_sizes(self.leaves, self.tree.n_leaves)

    @property
    def is_annotated(self) -> bool:
        """Whether the result has a column of names, even if all names have been removed since."""
        return self.names is not None

    def unnamed(self) -> Result:
        """The regions alone."""
        return replace(self, annotation=Annotation.empty(len(self.leaves)), names=None)

    def at_level(self, level: int) -> Result:
        """With the names of one level, 1 being the coarsest."""
        return replace(self, annotation=self.annotation.at_level(level))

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
        """The titles that spots have. A name without a colour takes its main leaf's.

        Labels stand where the tree has them. Names fill the other places in the user's order, each family together.
        """
        shown, names, k = self.annotation.shown, self.annotation.names, self.tree.n_leaves
        # A leaf's number must not pass for a label that is written alike.
        labels = [f"region {own}" if own.isdigit() and own in names else own for own in self.labels]
        places, titles = pd.factorize(np.array([*names, *labels], object))
        codes = np.where(shown >= 0, shown, np.append(places[len(names) :], -1)[self.leaves])
        table, used = cross_table(self.leaves, k, codes, len(titles)), set_sizes(codes, len(titles)) > 0
        main, leading = table.argmax(axis=0), (table == table.max(axis=1, keepdims=True)) & (table > 0)
        by_tree = np.argsort(np.where(leading.any(axis=0), leading.argmax(axis=0), main + 0.5), kind="stable")
        families: dict[str, list[int]] = {}
        for name in names.grouped:
            if used[names.codes[name]]:
                families.setdefault(names.lineage(name)[0], []).append(names.codes[name])
        slots = {names.lineage(titles[code])[0] if code < len(names) else code: code for code in by_tree if used[code]}
        turn = iter(families.values())
        order = [own for code in slots.values() for own in (next(turn) if code < len(names) else [code])]
        number = np.full(len(titles) + 1, -1, np.int16)
        number[order] = np.arange(len(order))
        colours = [(code < len(names) and names[titles[code]].colour) or self.colours[main[code]] for code in order]
        return Titled(list(titles[order]), colours, number[codes])

    @property
    def few_counts(self) -> set[tuple[int, ...]]:
        """The nodes that their split parts from the other side mostly by having few counts."""
        ratios = () if self.count_ratio is None else self.count_ratio
        return {split[int(ratio > 1)] for split, ratio in zip(self.tree.splits, ratios, strict=False) if ratio > 0}

    def title_of(self, node: tuple[int, ...]) -> str:
        """The finest title that stands for all leaves under a node, or nothing."""
        titles = self.titles
        return self.annotation.names.common(titles[leaf] for leaf in node)

    def colour_of(self, node: tuple[int, ...]) -> str:
        """A branch has the colour of its largest leaf."""
        return self.colours[node[int(self.sizes[list(node)].argmax())]]


def from_params(kind: type[T], params: Mapping[str, Any], **values: Any) -> T:
    """A dataclass whose fields are `values`, or else picked out of a result's parameters."""
    return kind(
        **{field.name: params[field.name] for field in fields(cast("Any", kind)) if field.name in params} | values
    )
