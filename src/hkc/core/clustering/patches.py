"""The spots that the regions are learnt from: random patches, and patches of what those miss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hkc.core.compute.arrays import take_rows
from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.kernels.features import set_sizes
from hkc.core.space.tiles import Tile
from hkc.core.space.wl import smooth, wl_levels

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from hkc._types import Array
    from hkc.core.kernels.scaling import Scaler
    from hkc.core.space.graph import Graph, Points
    from hkc.core.space.tiling import Tiling

SAMPLE_SIZE = 12_288
#: The share of the sample that is drawn at random.
RANDOM_SHARE = 0.75
#: Large enough to tell a small structure from a clump that chance made.
ODD_PATCH_SIZE = 128
_SURVEY_HOPS, _SURVEY_STRIDE, _LANDMARKS = 4, 12, 256


@dataclass(frozen=True)
class Patches:
    """Some nodes, their WL levels as they are on the whole graph, and the graph among them."""

    nodes: Array
    levels: dict[int, Array]
    graph: Graph
    #: How many spots each stands for.
    weights: Array

    @classmethod
    def embed(cls, points: Points, nodes: Array, prepare: Callable[[Any], Array], levels: Iterable[int]) -> Patches:
        """Read `nodes`, and as many rings around them as the deepest level needs."""
        tile = Tile.around(nodes.astype(np.int32), points.graph, max(levels := tuple(levels)))
        found = wl_levels(prepare(take_rows(points.values, tile.nodes)), tile.graph, levels)
        own = {h: level[: len(nodes)] for h, level in found.items()}
        return cls(nodes, own, tile.within(0), np.full(len(nodes), len(points.graph) / len(nodes)))

    def extended(self, points: Points, nodes: Array, prepare: Callable[[Any], Array]) -> Patches:
        """With further random `nodes` at the end."""
        more, both = Patches.embed(points, nodes, prepare, self.levels), np.r_[self.nodes, nodes]
        levels = {h: np.vstack([level, more.levels[h]]) for h, level in self.levels.items()}
        weights = np.r_[self.weights * len(self.nodes), more.weights * len(nodes)] / len(both)
        return Patches(both, levels, points.graph.subgraph(both), weights)


class Extra(NamedTuple):
    """Further nodes, and how many spots each stands for."""

    nodes: Array
    weights: Array


def _survey_tile(tile: Tile, attributes: Any, scaler: Scaler) -> Array:
    near = tile.within(min(_SURVEY_HOPS, len(tile.ends) - 1))
    values = scaler(np.asarray(attributes)[: len(near)])[:, scaler.views[-1]]
    return smooth(values, near, len(tile.ends[1 : _SURVEY_HOPS + 1]))[: len(tile.own)][tile.own % _SURVEY_STRIDE == 0]


def find_missed(tiling: Tiling, graph: Graph, scaler: Scaler, drawn: Array, rng: np.random.Generator) -> Extra:
    """Patches around the neighbourhoods that are least like any in `drawn`, and least like each other.

    A random sample of a large section holds a handful of a follicle's cells, or none.
    """
    nodes = np.concatenate([tile.own[tile.own % _SURVEY_STRIDE == 0] for tile in tiling.tiles])
    pooled = np.vstack(tiling.fetch(_survey_tile, [tiling.attributes], scaler, label="surveying"))[np.argsort(nodes)]
    nodes, norms = np.sort(nodes), np.einsum("ij,ij->i", pooled, pooled)
    known = np.flatnonzero(np.isin(nodes, drawn))
    known = rng.permutation(known if len(known) else len(nodes))[:_LANDMARKS]
    # A patch that merely grazes a structure does not make it known, so the third nearest counts.
    landmarks, rank = -2 * pooled[known].T, min(2, len(known) - 1)
    nearest = thread_map(
        lambda rows: np.partition(pooled[rows] @ landmarks + norms[known], rank, axis=1)[:, rank],
        blocks(len(nodes), 4096),
    )
    distances, owner, seeds = np.concatenate(nearest) + norms, np.full(len(nodes), -1), []
    for number in range((SAMPLE_SIZE - len(drawn)) // ODD_PATCH_SIZE):
        seeds.append(nodes[far := distances.argmax()])
        new = norms - 2 * (pooled @ pooled[far]) + norms[far]
        owner[new < distances] = number
        distances = np.minimum(distances, new)
    # The random nodes are further seeds, for a patch that runs out of neighbours.
    order = graph.blobs(np.r_[seeds, drawn], ODD_PATCH_SIZE, len(seeds) * ODD_PATCH_SIZE)
    weights = np.repeat(np.maximum(set_sizes(owner, len(seeds)) * _SURVEY_STRIDE / ODD_PATCH_SIZE, 1), ODD_PATCH_SIZE)
    fresh = ~np.isin(order, drawn)
    return Extra(order[fresh], weights[fresh].clip(max=len(graph) / SAMPLE_SIZE))
