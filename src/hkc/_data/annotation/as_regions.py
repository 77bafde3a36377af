"""The names as regions, with a tree of their own."""

from __future__ import annotations

import zlib
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from hkc._data.annotation.base import Annotation, cross_table
from hkc._data.result.base import Result
from hkc.core.clustering.dendrogram import Dendrogram, Renumbered, linkage_splits

if TYPE_CHECKING:
    from hkc._types import Array


def titles_linkage(result: Result) -> Array:
    """Average linkage over the titles, as distributions over the leaves of the whole tree. Families join first.

    Two spots are as far apart as the split that parts them is high. So titles that are branches keep their nesting.
    """
    whole, (titles, _, codes), names = result.whole, result.titled, result.annotation.names
    if len(titles) < 2:
        return np.empty((0, 4))
    shares = cross_table(whole.leaves, whole.tree.n_leaves, codes, len(titles)).astype(np.float64)
    shares[:, ~shares.any(axis=0)] = 1  # marks on spots that the tree leaves out
    shares /= shares.sum(axis=0)
    apart = squareform(hierarchy.cophenet(whole.tree.to_linkage())) if whole.tree.splits else np.zeros((1, 1))
    distances = squareform(shares.T @ apart @ shares, checks=False).clip(1e-9)
    # Each level at which two titles part sets them further apart than any two are by the data.
    above = np.array([[name in names.lineage(title) for name in names] for title in titles], np.float64)
    kinship = squareform(above @ above.T, checks=False)
    return hierarchy.average(distances + (kinship.max() - kinship) * distances.max())


def names_tree(result: Result) -> Renumbered:
    """The tree over the titles of `result`, and the title of each of its leaves."""
    linkage = titles_linkage(result)
    splits = [tuple(sorted(split, key=min)) for split in linkage_splits(linkage)]
    return Dendrogram.from_splits([(left, right) for left, right in splits], linkage[::-1, 2].tolist())


def as_regions(result: Result, tree: Dendrogram, labels: list[str]) -> Result:
    """The result whose leaves are the titles of `result`, in the order of `labels`."""
    (titles, colours, codes), annotation = result.titled, result.annotation
    leaves = np.array([*map(labels.index, titles), -1], np.int32)[codes]
    colour_of = dict(zip(titles, colours, strict=True))
    names = annotation.names.knowing(labels).ordered(titles).coloured(colour_of, chosen=False)
    branches = np.array([*(names.codes[label] for label in labels), -1], np.int16)[leaves]
    return Result(
        tree=tree,
        leaves=leaves,
        confidence=result.confidence if annotation.confidence is None else annotation.confidence,
        labels=labels,
        colours=[colour_of.get(label, "#999999") for label in labels],
        params=result.params | {"n_clusters": len(labels)},
        annotation=replace(Annotation.empty(len(leaves), names), branches=branches),
        names=labels,
        evidence=result.evidence,
        modalities=result.modalities,
        genes=result.genes,
        run=zlib.crc32(leaves.tobytes()) % 2_000_000,
    )
