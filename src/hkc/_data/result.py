"""A run as plain values, apart from how it is stored."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from hkc.core.kernels.features import set_sizes

if TYPE_CHECKING:
    from collections.abc import Mapping

    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram, Node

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
    #: From `annotate`; empty where a leaf has no name.
    names: list[str] | None = None
    #: From `split_support`; one value a split.
    support: Array | None = None
    #: From `rank_splits`; one row a split, side and gene.
    markers: pd.DataFrame | None = None
    evidence: pd.DataFrame | None = None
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
    def titles(self) -> list[str]:
        """What to call each leaf: its name if it has one, else its label."""
        return [name or label for name, label in zip(self.names or self.labels, self.labels, strict=True)]

    @property
    def groups(self) -> dict[str, Node]:
        """The leaves under each title."""
        titles = self.titles
        return {title: tuple(leaf for leaf, other in enumerate(titles) if other == title) for title in titles}

    @property
    def group_codes(self) -> Array:
        """Each spot's place among `groups`, -1 for none."""
        return np.append(pd.factorize(np.array(self.titles, object))[0], -1)[self.leaves]

    def title_of(self, node: tuple[int, ...]) -> str:
        """The title that all leaves under a node share, or nothing."""
        titles = self.titles
        return titles[node[0]] if len({titles[leaf] for leaf in node}) == 1 else ""

    def colour_of(self, node: tuple[int, ...]) -> str:
        """A branch has the colour of its largest leaf."""
        return self.colours[node[int(self.sizes[list(node)].argmax())]]


def leaves_of(result: Result, region: Any) -> list[int]:
    """The leaves meant by a label, a name, ``"split j"``, or several of these."""
    if isinstance(region, tuple | frozenset):
        return [leaf for part in region for leaf in leaves_of(result, part)]
    for titles in (result.labels, result.titles):
        if found := [leaf for leaf, title in enumerate(titles) if title == str(region)]:
            return found
    if (match := re.fullmatch(r"split (\d+)", str(region))) and 1 <= int(match[1]) < result.tree.n_leaves:
        left, right = result.tree.splits[int(match[1]) - 1]
        return [*left, *right]
    raise KeyError(
        f"There is no region {region!r}. Use one of the labels {result.labels}, "
        f"or 'split 1' to 'split {result.tree.n_leaves - 1}' for a whole branch."
    )


def from_params(kind: type[T], params: Mapping[str, Any], **given: Any) -> T:
    """A dataclass whose fields are `given`, or else picked out of a result's parameters."""
    return kind(
        **{field.name: params[field.name] for field in fields(cast("Any", kind)) if field.name in params} | given
    )
