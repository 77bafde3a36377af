"""Divide the cores from the top."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core import constants

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Node, Split


def kinship(means: Array, sizes: Array) -> Array:
    """For each two cores, the chance that random planes through the centre all keep their means together.

    It is an Isolation Kernel with very few cells, in the limit of many partitions.
    """
    means = means - sizes @ means / sizes.sum()
    squares = (means**2).sum(axis=1)
    lengths = np.sqrt(squares + constants.CENTRE * np.average(squares, weights=sizes) + 1e-30)
    angles = np.arccos((means @ means.T / np.outer(lengths, lengths)).clip(-1, 1))
    return (1 - angles / np.pi) ** constants.N_PLANES


def anchored_sides(kernel: Array) -> Array:
    """For pairs of cores as anchors, the mask of the cores that resemble the second more, by normalised K."""
    cosine = kernel / np.sqrt(np.outer(np.diag(kernel), np.diag(kernel)))
    first, second = np.triu_indices(len(kernel), 1)
    tried = np.argsort(cosine[first, second], kind="stable")[:: -(-len(first) // constants.MAX_PAIRS)]
    first, second = first[tried], second[tried]
    right = cosine[second] > cosine[first]
    right[np.arange(len(right)), first], right[np.arange(len(right)), second] = False, True
    return right


def merits(right: Array, kernel: Array, means: Array, sizes: Array) -> Array:
    """For each row of masks, a root of Ward's gain over the K between the two sides."""
    n_left, n_right = ~right @ sizes, right @ sizes
    a, b = ~right * sizes / n_left[:, None], right * sizes / n_right[:, None]
    ward = n_left * n_right / sizes.sum() * (((a - b) @ means) ** 2).sum(axis=1)
    # Sides that no partition joins are still put in order by the gain.
    return ward**constants.WARD_POWER / (((a @ kernel) * b).sum(axis=1) + 1e-4)


def divide(kernel: Array, means: Array, sizes: Array) -> list[Split]:
    """The splits from the root down, the best first. `means` are the cores', in units of noise."""

    def best(node: Node) -> tuple[float, Split]:
        cores, own = np.array(node), kernel[np.ix_(node, node)]
        found = merits(options := anchored_sides(own), own, means[cores], sizes[cores])
        # Several pairs give the same two sides, either way round. Rounding must not choose among them.
        right = options[np.argmax(found >= found.max() * (1 - 1e-6))]
        return found.max(), (tuple(cores[~right].tolist()), tuple(cores[right].tolist()))

    ready, splits = [best(tuple(range(len(sizes))))] if len(sizes) > 1 else [], []
    while ready:
        ready.remove(first := max(ready))
        splits.append(first[1])
        ready += [best(side) for side in first[1] if len(side) > 1]
    return splits
