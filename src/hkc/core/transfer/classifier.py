"""The leaves and the labels of a reference as an LDA. Each section is the classes' means plus a shift."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import softmax

from hkc.core.kernels.lda import LDA, Discriminants, one_hot
from hkc.core.space.autocorrelation import whitener
from hkc.core.space.graph import Points, members
from hkc.core.space.tiles import Subgraph, Tile
from hkc.core.transfer import constants
from hkc.core.transfer.novelty import Mahalanobis

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.graph import Graph, Layout

#: The least spots that are sampled of a batch, and the seeds of further blobs in each class, so that small ones count.
_PER_BATCH, _SEEDS_PER_CLASS = 200, 4
#: The values that are tried with each section left out, and the most sections that are.
_TEMPERATURES, _TRUSTS, _MAX_FOLDS = np.geomspace(1, 64, 13), np.linspace(0.5, 0.98, 13), 10


class Classes(NamedTuple):
    """Each spot's class among `k`, or -1."""

    labels: Array
    k: int


@dataclass(frozen=True)
class Head:
    """An LDA, and the calibration of its probabilities."""

    lda: LDA
    #: What its scores are divided by.
    temperature: float = 1.0
    #: The share of its probabilities that holds in another section.
    trust: float = 1.0
    #: The share of each class's spots that it gets right in a batch that was left out, or NaN.
    accuracy: Array | None = None
    prior_spots: float = 0.0

    @classmethod
    def fit(cls, points: Array, classes: Classes, batches: Array) -> Head:
        """Not yet calibrated."""
        known = classes.labels >= 0
        lda = LDA.fit(points[known], one_hot(classes.labels[known], classes.k), batches[known])
        return cls(lda, accuracy=np.full(classes.k, np.nan))

    @classmethod
    def calibrated(cls, points: Array, classes: Classes, batches: Array) -> Head:
        """Label each batch from the others, and choose the calibration with the least Brier score."""
        (labels, k), head = classes, cls.fit(points, classes, batches)
        folds = np.unique(batches[labels >= 0])
        if len(folds) < 2:
            return replace(head, trust=constants.UNTESTED)
        scores, truth = [], []
        for batch in folds[:: -(-len(folds) // _MAX_FOLDS)]:
            left_out = batches == batch
            others = cls.fit(points, Classes(np.where(left_out, -1, labels), k), batches)
            rows = left_out & (labels >= 0)
            shifts = [others.shift(points[left_out], lopsided=reading) for reading in (False, True)]
            scores.append([others.discriminants().shifted(shift)(points[rows]) for shift in shifts])
            truth.append(labels[rows])
        readings: Array = np.concatenate(scores, axis=1)
        all_truth = np.concatenate(truth)
        chosen, spots = readings[0].argmax(axis=1), np.arange(len(all_truth))
        right, sizes = chosen == all_truth, np.bincount(all_truth, minlength=k)
        accuracy = np.where(sizes > 0, np.bincount(all_truth, right, k) / sizes.clip(1), np.nan)
        highest = np.array([softmax(readings / t, axis=2).mean(axis=0)[spots, chosen] for t in _TEMPERATURES])
        errors = np.array([((trust * highest - right) ** 2).mean(axis=1) for trust in _TRUSTS])
        trust, temperature = np.unravel_index(errors.argmin(), errors.shape)
        return cls(head.lda, float(_TEMPERATURES[temperature]), float(_TRUSTS[trust]), accuracy)

    def discriminants(self) -> Discriminants:
        """For points without their shift."""
        lda = self.lda
        centre = np.average(lda.means, axis=0, weights=lda.sizes)
        means = centre + (lda.means - centre) * (lda.sizes / (lda.sizes + self.prior_spots).clip(1))[:, None]
        return replace(lda, means=means).discriminants(constants.SHRINKAGE, lda.sizes**constants.SIZE_POWER)

    def shift(self, points: Array, *, lopsided: bool = False) -> Array:
        """What is left of a batch's mean once its composition is accounted for.

        With `lopsided` it is the other reading, by which the batch may well lack whole classes.
        """
        lda, mean = self.lda, points.mean(axis=0)
        shares = lda.sizes / lda.sizes.sum()
        # An effect favours no direction, so the offset along the axes on which no classes differ tells its size.
        whiten = whitener(lda.shrunk_covariance(constants.SHRINKAGE))
        centred = (lda.means - shares @ lda.means) @ whiten
        between, axes = np.linalg.eigh((centred.T * shares) @ centred)
        offset = (mean - shares @ lda.means) @ whiten @ axes
        effect = np.mean(offset[: max(len(offset) // 2, 1)] ** 2) + 1e-12
        composition = constants.COMPOSITION[lopsided] * between.clip(0)
        shift = offset * effect / (effect + composition) @ np.linalg.pinv(whiten @ axes)
        discriminants = self.discriminants()
        for _ in range(0 if lopsided else constants.ROUNDS):
            shift = mean - softmax(discriminants.shifted(shift)(points), axis=1).mean(axis=0) @ lda.means
        return shift


@dataclass(frozen=True)
class Classifier:
    """It sees a spot's components beside their smoothed values, and holds nothing of any one spot."""

    n_hops: int
    leaves: Head
    names: Head | None
    #: Means of the reference's outlying spots, in the smoothed components.
    outliers: Array
    #: For each leaf that has spots, and then each of `outliers`, the greatest squared distance in the reference.
    extents: Array

    @classmethod
    def fit(
        cls, values: Any, layout: Layout, leaves: Classes, names: Classes | None, n_hops: int, rng: np.random.Generator
    ) -> Classifier:
        """Learn on a sample."""
        groups = [rows for own in (leaves, names) if own is not None for rows in members(own.labels + 1)]
        seeds = np.unique(np.concatenate([rng.permutation(rows)[:_SEEDS_PER_CLASS] for rows in groups]))
        nodes = np.union1d(sample_batches(layout, rng), Tile.around(seeds.astype(np.int32), layout.graph, 2).nodes)
        n_hops = max(n_hops, constants.MIN_HOPS) * layout.graph.has_edges
        points, batches = np.hstack(own_and_smoothed(values, layout.graph, nodes, n_hops)), layout.batches[nodes]
        head = replace(
            Head.fit(points, Classes(leaves.labels[nodes], leaves.k), batches), prior_spots=constants.PRIOR_SPOTS
        )
        shifts = np.array(
            [head.shift(points[rows]) if len(rows) else points[0] for rows in members(batches)], np.float32
        )
        smoothed = (points - shifts[batches])[:, values.shape[1] :]
        graph = layout.graph.subgraph(nodes)
        outliers = Mahalanobis.of(head.lda, smoothed[:0]).outliers(smoothed, graph)
        extents = Mahalanobis.of(head.lda, outliers).extents(smoothed, graph)
        labels = names and Head.calibrated(points, Classes(names.labels[nodes], names.k), batches)
        return cls(n_hops, head, labels, outliers, extents)

    @property
    def heads(self) -> list[Head]:
        """For the leaves, and then for any labels."""
        return [head for head in (self.leaves, self.names) if head is not None]

    @property
    def width(self) -> int:
        """The number of components that it reads."""
        return self.leaves.lda.means.shape[1] // 2

    def through(self, seen: Array) -> Classifier:
        """For the components that are left when some features are missing: ``components @ seen``."""
        both = np.kron(np.eye(2), seen)

        def changed(head: Head) -> Head:
            # Axes that lose some of their features lose less of their noise than of their signal.
            noise = np.quantile(np.diag(head.lda.covariance).reshape(2, -1), 0.25, axis=1)
            covariance = both.T @ head.lda.covariance @ both + np.kron(np.diag(noise), seen - seen @ seen)
            return replace(head, lda=LDA(head.lda.means @ both, covariance, head.lda.sizes))

        names = self.names and changed(self.names)
        return replace(self, leaves=changed(self.leaves), names=names, outliers=self.outliers @ seen)


def sample_batches(layout: Layout, rng: np.random.Generator) -> Array:
    """Blobs of each batch."""
    size = max(constants.SAMPLE_SIZE // (int(layout.batches.max()) + 1), _PER_BATCH)
    return layout.graph.sample_groups(layout.batches, size, rng)


def own_and_smoothed(values: Any, graph: Graph, nodes: Array, n_hops: int) -> tuple[Array, Array]:
    """The `values` of `nodes`, before and after `n_hops` WL steps."""
    levels = Subgraph.embed(Points(values, graph), nodes, np.asarray, (0, n_hops)).levels
    return levels[0], levels[n_hops]
