"""The spots that the tree is learnt from: random patches, and patches of what those miss."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hkc.core import constants
from hkc.core.compute.arrays import scatter
from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.space.autocorrelation import whitener
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.kernels.scaling import Scaler
    from hkc.core.space.graph import Graph
    from hkc.core.space.tiles import Tile
    from hkc.core.space.tiling import Tiling


def _surveyed(tile: Tile) -> Array:
    return np.flatnonzero(tile.own % constants.SURVEY_STRIDE == 0)


def _survey_tile(tile: Tile, attributes: Any, scaler: Scaler) -> Array:
    return smooth(scaler(attributes)[:, scaler.views[-1]], tile.graph, scaler.n_hops)[_surveyed(tile)]


def find_missed(tiling: Tiling, graph: Graph, scaler: Scaler, drawn: Array, rng: np.random.Generator) -> list[Array]:
    """Patches that fill the sample, around the neighbourhoods that are least like any in `drawn` or each other.

    A random sample of a large section holds a handful of a follicle's cells, or none.
    """
    n_patches = (constants.SAMPLE_SIZE - len(drawn)) // constants.ODD_PATCH_SIZE
    if len(drawn) == len(graph) or n_patches < 1:
        return []
    nodes = np.concatenate([tile.own[_surveyed(tile)] for tile in tiling.tiles])
    pooled = np.vstack(tiling.fetch(_survey_tile, [tiling.attributes], scaler, label="surveying"))[np.argsort(nodes)]
    # Unwhitened, the furthest would all be mixtures of the large regions, along their borders.
    pooled -= pooled.mean(axis=0)
    pooled = pooled @ whitener(scatter(pooled) / len(pooled), constants.SHRINKAGE).astype(np.float32)
    known = np.flatnonzero(np.isin(nodes := np.sort(nodes), drawn))
    seeds = nodes[
        furthest(pooled, rng.permutation(known if len(known) else len(nodes))[: constants.LANDMARKS], n_patches)
    ]
    # The random nodes are further seeds, for a patch that runs out of neighbours.
    order = graph.blobs(np.r_[seeds, drawn], constants.ODD_PATCH_SIZE, n_patches * constants.ODD_PATCH_SIZE)
    return [patch[~np.isin(patch, drawn)] for patch in order.reshape(n_patches, -1)]


def furthest(points: Array, known: Array, n: int) -> list[int]:
    """`n` rows, each the furthest from the `known` ones and from those before it."""
    # A patch that merely grazes a structure does not make it known, so the third nearest counts.
    norms, landmarks, rank = np.einsum("ij,ij->i", points, points), -2 * points[known].T, min(2, len(known) - 1)
    nearest = thread_map(
        lambda rows: np.partition(points[rows] @ landmarks + norms[known], rank, axis=1)[:, rank],
        blocks(len(points), 4096),
    )
    distances, found = np.concatenate(nearest) + norms, []
    for _ in range(n):
        found.append(far := int(distances.argmax()))
        distances = np.minimum(distances, norms - 2 * (points @ points[far]) + norms[far])
    return found
