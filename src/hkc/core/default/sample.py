"""The spots that the tree is learnt from: random blobs, and blobs of what those miss."""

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


def _survey_tile(tile: Tile, values: Any, scaler: Scaler) -> Array:
    return smooth(scaler(values)[:, scaler.views[-1]], tile.graph, scaler.n_hops)[_surveyed(tile)]


def find_missed(tiling: Tiling, graph: Graph, scaler: Scaler, drawn: Array, rng: np.random.Generator) -> list[Array]:
    """Blobs that fill the sample, around the neighbourhoods that are least like any in `drawn` or each other.

    A random sample of a large section holds a handful of a follicle's cells, or none.
    """
    n_blobs = (constants.SAMPLE_SIZE - len(drawn)) // constants.OUTLIER_BLOB_SIZE
    if len(drawn) == len(graph) or n_blobs < 1:
        return []
    nodes = np.concatenate([tile.own[_surveyed(tile)] for tile in tiling.tiles])
    smoothed = np.vstack(tiling.fetch(_survey_tile, [tiling.values], scaler, label="surveying"))[np.argsort(nodes)]
    # Unwhitened, the furthest would all be mixtures of the large regions, along their borders.
    smoothed -= smoothed.mean(axis=0)
    smoothed = smoothed @ whitener(scatter(smoothed) / len(smoothed), constants.SHRINKAGE).astype(np.float32)
    known = np.flatnonzero(np.isin(nodes := np.sort(nodes), drawn))
    seeds = nodes[
        furthest(smoothed, rng.permutation(known if len(known) else len(nodes))[: constants.LANDMARKS], n_blobs)
    ]
    # The random nodes are further seeds, for a blob that runs out of neighbours.
    order = graph.blobs(np.r_[seeds, drawn], constants.OUTLIER_BLOB_SIZE, n_blobs * constants.OUTLIER_BLOB_SIZE)
    return [blob[~np.isin(blob, drawn)] for blob in order.reshape(n_blobs, -1)]


def furthest(points: Array, known: Array, n: int) -> list[int]:
    """`n` rows, each the furthest from the `known` ones and from those before it."""
    # A blob that merely grazes a structure does not make it known, so the third nearest counts.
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
