"""Learn the leaves and the names of a reference as classes of its attributes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import softmax

from hkc.core.carrying.classes import Classes
from hkc.core.clustering.patches import Patches
from hkc.core.space.graph import Points, members
from hkc.core.space.tiles import Tile

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.space.graph import Graph
    from hkc.core.space.layout import Layout

#: Spots from which a model is fitted, or a query's shifts are; and the least of each batch.
SAMPLE_SIZE, PER_BATCH = 24_000, 200
#: Further patches around each class, so that the small ones are there.
SEEDS_PER_CLASS = 4
#: Spots that draw a leaf's mean to the centre. Found in these very data, a small leaf looks more distinct than it is.
PRIOR_SPOTS = 8.0
#: The least WL steps on the attributes. Another patient's single spots differ too much.
POOLING = 4
#: What the scores are divided by, and the share of the confidence that holds, where no section can be left out.
TEMPERATURE, TRUST = 2.0, 0.9
#: The values of the two that are tried where one can, and the most sections that are left out in turn.
_TEMPERATURES, _TRUSTS, MAX_FOLDS = np.geomspace(1, 64, 13), np.linspace(0.5, 0.98, 13), 10


class Known(NamedTuple):
    """Each spot's class among `k`, or -1."""

    labels: Array
    k: int


@dataclass(frozen=True)
class Head:
    """Classes, and what makes their probabilities honest."""

    classes: Classes
    temperature: float
    trust: float
    #: The share of each class's spots that it gets right in a batch that was left out, or NaN.
    accuracy: Array


@dataclass(frozen=True)
class Classifier:
    """It sees a spot's attributes beside their pooled values, and holds nothing of any one spot."""

    n_hops: int
    leaves: Head
    names: Head | None

    @classmethod
    def fit(
        cls, values: Any, layout: Layout, leaves: Known, names: Known | None, n_hops: int, rng: np.random.Generator
    ) -> Classifier:
        """Learn on a sample."""
        groups = [rows for own in (leaves, names) if own is not None for rows in members(own.labels + 1)]
        seeds = np.unique(np.concatenate([rng.permutation(rows)[:SEEDS_PER_CLASS] for rows in groups]))
        nodes = np.union1d(sample_of(layout, rng), Tile.around(seeds.astype(np.int32), layout.graph, 2).nodes)
        n_hops = max(n_hops, POOLING) * layout.graph.has_edges
        points, batches = embedded(values, layout.graph, nodes, n_hops), layout.batches[nodes]
        classes = replace(Classes.fit(points, leaves.labels[nodes], leaves.k, batches), prior_spots=PRIOR_SPOTS)
        head = names and _validated(points, Known(names.labels[nodes], names.k), batches)
        return cls(n_hops, Head(classes, 1.0, 1.0, np.full(leaves.k, np.nan)), head)

    def through(self, seen: Array) -> Classifier:
        """For the attributes that are left when some features are missing: ``attributes @ seen``."""

        def changed(head: Head) -> Head:
            # Axes that lose some of their features lose less of their noise than of their signal.
            noise = np.quantile(np.diag(head.classes.covariance).reshape(2, -1), 0.25, axis=1)
            lost = np.kron(np.diag(noise), seen - seen @ seen)
            return replace(head, classes=head.classes.through(np.kron(np.eye(2), seen), lost))

        return replace(self, leaves=changed(self.leaves), names=self.names and changed(self.names))


def sample_of(layout: Layout, rng: np.random.Generator) -> Array:
    """Patches of each batch."""
    return layout.graph.sample_groups(
        layout.batches, max(SAMPLE_SIZE // (int(layout.batches.max()) + 1), PER_BATCH), rng
    )


def embedded(values: Any, graph: Graph, nodes: Array, n_hops: int) -> Array:
    """The attributes of `nodes`, and then the same pooled."""
    levels = Patches.embed(Points(values, graph), nodes, np.asarray, (0, n_hops)).levels
    return np.hstack([levels[0], levels[n_hops]])


def _validated(points: Array, known: Known, batches: Array) -> Head:
    """Name each batch from the others, and see how far the probabilities can be believed."""
    labels, k = known
    classes, scores, truth = Classes.fit(points, labels, k, batches), [], []
    folds = np.unique(batches[labels >= 0])
    for batch in folds[:: -(-len(folds) // MAX_FOLDS)] if len(folds) > 1 else ():
        others = Classes.fit(points, np.where(own := batches == batch, -1, labels), k, batches)
        shifted = points[own] - others.shifts(points[own], 0 * batches[own])[0]
        scores.append(others.rule(shifted)[labels[own] >= 0])
        truth.append(labels[own & (labels >= 0)])
    if not scores:
        return Head(classes, TEMPERATURE, TRUST, np.full(k, np.nan))
    found, right = np.vstack(scores), np.concatenate(truth)
    hit, sizes = found.argmax(axis=1) == right, np.bincount(right, minlength=k)
    accuracy = np.where(sizes > 0, np.bincount(right, hit, k) / sizes.clip(1), np.nan)
    sure = np.array([softmax(found / temperature, axis=1).max(axis=1) for temperature in _TEMPERATURES])
    errors = np.array([((trust * sure - hit) ** 2).mean(axis=1) for trust in _TRUSTS])
    trust, temperature = np.unravel_index(errors.argmin(), errors.shape)
    return Head(classes, float(_TEMPERATURES[temperature]), float(_TRUSTS[trust]), accuracy)
