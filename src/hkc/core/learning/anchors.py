"""The spots at which names are learnt, each standing for a small piece of tissue. Nothing here depends on the marks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from hkc.core import constants
from hkc.core.clustering.patches import Patches
from hkc.core.kernels.fitted import FittedKernel, fitted_levels
from hkc.core.space.graph import Graph, group_sums
from hkc.core.space.wl import smooth, wl_levels

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.kernels.scaling import Scaler
    from hkc.core.space.layout import Layout
    from hkc.core.space.tiles import Tile
    from hkc.core.space.tiling import Tiling

#: The most anchors.
MAX_ANCHORS = 12_288
#: WL steps on what anchors are compared by.
POOLING = 2
#: The weight of a view's components falls as 1 / (LEAD + rank).
LEAD = 3


@dataclass(frozen=True)
class Anchors:
    """Up to about `MAX_ANCHORS` spots, and the graph among their pieces. In a small section every spot is one."""

    patches: Patches
    #: Each spot's anchor.
    owner: Array
    #: Feature maps of unit length.
    maps: Array
    #: Pooled components, the leading ones stressed, with a mean square length of 1.
    components: Array
    #: Positions, in units of their section's radius.
    places: Array
    sections: Array

    def __len__(self) -> int:
        return len(self.sections)

    @classmethod
    def choose(
        cls, tiling: Tiling, scaled: list[Any], layout: Layout, scaler: Scaler, leaves: Array, rng: np.random.Generator
    ) -> Anchors:
        """No piece crosses a border between `leaves`, so the smallest region keeps an anchor."""
        owner = _pieces(layout.graph, leaves)
        nodes = _middles(owner, layout.xy)
        graph = layout.graph if len(nodes) == len(owner) else _between_pieces(layout.graph, owner)
        patches = Patches(nodes, _levels_at(nodes, tiling, scaled, scaler.n_hops), graph)
        # Among pieces, one step already pools many spots.
        steps = min(scaler.n_hops, POOLING) * (graph is layout.graph)
        kernel = FittedKernel(None, constants.N_PARTITIONS, n_hops=scaler.n_hops, views=scaler.views)
        features = kernel.fit_transform(patches.levels, graph if steps else Graph.empty(len(nodes)), rng)
        maps = np.zeros((len(nodes), kernel.sizes.sum()), np.float32)
        maps[np.arange(len(nodes))[:, None], features.cells + np.cumsum(kernel.sizes) - kernel.sizes] = 1
        maps = smooth(maps, graph, steps)
        rank = np.concatenate([np.arange(view.stop - view.start) for view in scaler.views])
        components = smooth(patches.levels[scaler.n_hops // 2], graph, steps) / np.sqrt(LEAD + rank, dtype=np.float32)
        components -= components.mean(axis=0)
        return cls(
            patches,
            owner,
            maps / np.linalg.norm(maps, axis=1, keepdims=True),
            components / max(np.linalg.norm(components) / len(nodes) ** 0.5, 1e-30),
            _places(replace(layout, xy=np.zeros((len(owner), 1))) if layout.xy is None else layout, nodes),
            layout.sections[nodes],
        )


def _pieces(graph: Graph, leaves: Array) -> Array:
    """Compact runs of the graph, cut along the leaves' borders."""
    n = len(graph)
    if n <= MAX_ANCHORS:
        return np.arange(n)
    seeds, size, run = graph.blobs(np.arange(n), n, n), -(-n // MAX_ANCHORS), np.empty(n, np.int64)
    while True:
        run[graph.blobs(seeds, size, n)] = np.arange(n) // size
        pairs = run * (leaves.max() + 2) + leaves + 1
        number = np.cumsum(np.bincount(pairs) > 0) - 1
        if number[-1] < MAX_ANCHORS:
            return number[pairs]
        size = int(np.ceil(size * 1.15 * (number[-1] + 1) / MAX_ANCHORS))


def _middles(owner: Array, xy: Array | None) -> Array:
    """The spot that is nearest to the centre of each piece."""
    sizes = np.bincount(owner)
    if xy is None:
        return np.unique(owner, return_index=True)[1]
    away = ((xy - (group_sums(xy, owner, len(sizes)) / sizes[:, None])[owner]) ** 2).sum(axis=1)
    np.minimum.at(least := np.full(len(sizes), np.inf), owner, away)
    nearest = np.flatnonzero(away == least[owner])
    return nearest[np.unique(owner[nearest], return_index=True)[1]]


def _between_pieces(graph: Graph, owner: Array) -> Graph:
    member = sparse.csr_matrix((np.ones(len(owner), np.float32), owner, np.arange(len(owner) + 1)))
    return Graph.from_matrix(member.T @ (graph.to_matrix() @ member), member.shape[1])


def _levels_in_tile(tile: Tile, scaled: Array, n_hops: int, nodes: Array) -> dict[int, Array]:
    levels = wl_levels(scaled, tile.graph, fitted_levels(n_hops))
    return {h: level[np.flatnonzero(np.isin(tile.own, nodes))] for h, level in levels.items()}


def _levels_at(nodes: Array, tiling: Tiling, scaled: list[Any], n_hops: int) -> dict[int, Array]:
    parts = tiling.fetch(_levels_in_tile, [scaled], n_hops, nodes, label="embedding")
    found = np.concatenate([tile.own[np.isin(tile.own, nodes)] for tile in tiling.tiles])
    order = np.argsort(found)[np.argsort(np.argsort(nodes))]
    return {h: np.vstack([part[h] for part in parts])[order] for h in parts[0]}


def _places(layout: Layout, nodes: Array) -> Array:
    assert layout.xy is not None
    xy, sections = layout.xy[nodes], layout.sections[nodes]
    sizes = np.bincount(sections).clip(1)
    xy = xy - (group_sums(xy, sections, len(sizes)) / sizes[:, None])[sections]
    radii = np.sqrt(np.bincount(sections, (xy**2).sum(axis=1)) / sizes)
    return (xy / np.where(radii > 0, radii, 1)[sections, None]).astype(np.float32)
