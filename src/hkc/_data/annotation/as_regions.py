"""The names as regions, with a tree of their own."""

from __future__ import annotations

import zlib
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from hkc._data.annotation.base import Annotation, cross_table
from hkc._data.display.colours import name_colour
from hkc._data.result.base import Result
from hkc.core.clustering.dendrogram import Dendrogram, Renumbered, linkage_splits

if TYPE_CHECKING:
    from hkc._types import Array


def with_name_colours(result: Result) -> Result:
    """Fix a colour for each name that has none: its main leaf's, unless another title shows that already."""
    (titles, colours, codes), said = result.titled, result.said
    if not (new := [title for title in titles if title in said.names and title not in said.colours]):
        return result
    taken, sizes = {t: c for t, c in zip(titles, colours, strict=True) if t not in new}, np.bincount(codes + 1)[1:]
    for name in sorted(new, key=lambda name: -sizes[titles.index(name)]):
        own, named = colours[titles.index(name)], [colour for title, colour in taken.items() if title in said.names]
        taken[name] = name_colour(named, list(taken.values())) if own in taken.values() else own
    return replace(result, annotation=replace(said, colours={**said.colours, **{name: taken[name] for name in new}}))


def linkage_over(result: Result, codes: Array, k: int) -> Array:
    """Average linkage over `k` sets of spots, as distributions over the leaves of the whole tree.

    Two spots are as far apart as the split that parts them is high. So sets that are branches keep their nesting.
    """
    whole = result.whole
    if k < 2:
        return np.empty((0, 4))
    shares = cross_table(whole.leaves, whole.tree.n_leaves, codes, k).astype(np.float64)
    shares[:, ~shares.any(axis=0)] = 1  # marks on spots that the tree leaves out
    shares /= shares.sum(axis=0)
    apart = squareform(hierarchy.cophenet(whole.tree.to_linkage())) if whole.tree.splits else np.zeros((1, 1))
    return hierarchy.average(squareform(shares.T @ apart @ shares, checks=False).clip(1e-9))


def names_tree(result: Result) -> Renumbered:
    """The tree over the titles of `result`, and the title of each of its leaves."""
    linkage = linkage_over(result, result.titled.codes, len(result.titled.titles))
    splits = [tuple(sorted(split, key=min)) for split in linkage_splits(linkage)]
    return Dendrogram.from_splits([(left, right) for left, right in splits], linkage[::-1, 2].tolist())


def as_regions(result: Result, tree: Dendrogram, labels: list[str]) -> Result:
    """The result whose leaves are the titles of `result`, in the order of `labels`."""
    titles, colours, codes = result.titled
    leaves = np.array([*map(labels.index, titles), -1], np.int32)[codes]
    colour_of, said = dict(zip(titles, colours, strict=True)), result.said
    own = replace(
        Annotation.empty(len(leaves)), names=tuple(labels), branches=leaves.astype(np.int16), colours=colour_of
    )
    return Result(
        tree=tree,
        leaves=leaves,
        confidence=result.confidence if said.confidence is None else said.confidence,
        labels=labels,
        colours=[colour_of.get(label, "#999999") for label in labels],
        params=result.params | {"n_clusters": len(labels)},
        annotation=own,
        names=labels,
        evidence=result.evidence,
        modalities=result.modalities,
        genes=result.genes,
        run=zlib.crc32(leaves.tobytes()) % 2_000_000,
    )
