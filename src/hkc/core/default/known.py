"""Send new points down a tree that is known."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core.clustering.patches import Patches
from hkc.core.constants import SAMPLE_SIZE
from hkc.core.default.assignment import Descent
from hkc.core.kernels.discriminants import Discriminants, one_hot
from hkc.core.kernels.fitted import fitted_levels
from hkc.core.kernels.scaling import Scaler
from hkc.core.space.graph import members
from hkc.core.space.tiles import Tile

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram
    from hkc.core.clustering.labels import Labelled
    from hkc.core.space.graph import Points

_POINTS_PER_LEAF = 4


def follow_tree(
    known: Points,
    leaves: Array,
    level: Dendrogram,
    tree: Dendrogram,
    new: Points,
    n_hops: int,
    rng: np.random.Generator,
) -> Labelled:
    """The leaves of `new` in `tree`, learnt from the `leaves` of `known`. Confidences are for its top, `level`."""
    # A few patches around each leaf, so that the small ones are there.
    seeds = np.concatenate([rng.permutation(rows)[:_POINTS_PER_LEAF] for rows in members(leaves)])
    nodes = np.union1d(
        known.graph.sample(2 * SAMPLE_SIZE, rng), Tile.around(seeds.astype(np.int32), known.graph, 2).nodes
    )
    scaler = Scaler.fit(known.of(nodes), n_hops)
    patches = Patches.embed(known, nodes, scaler, (0, *fitted_levels(scaler.n_hops)))
    rule = Discriminants.fit(patches.levels, scaler.views, one_hot(leaves[nodes], tree.n_leaves))
    return Descent(scaler, tree, rule, [], level.n_leaves)(new)
