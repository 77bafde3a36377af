"""The spots at which labels are learnt, each standing for a small blob of tissue. No mark changes them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc.core.compute.parallel import blocks, thread_map
from hkc.core.constants import N_PARTITIONS
from hkc.core.kernels.fitted import FittedKernel, fitted_levels
from hkc.core.propagation import constants
from hkc.core.space.graph import Graph, centred_within, group_sums
from hkc.core.space.tiles import Subgraph
from hkc.core.space.wl import smooth, wl_levels

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.kernels.scaling import Scaler
    from hkc.core.space.graph import Layout
    from hkc.core.space.tiles import Tile
    from hkc.core.space.tiling import Tiling


@dataclass(frozen=True)
class Landmarks:
    """Up to about `MAX_LANDMARKS` spots, and the graph among their blobs. In a small section every spot is one."""

    subgraph: Subgraph
    #: Each spot's landmark.
    owner: Array
    #: Feature maps of unit length.
    maps: Array
    #: Smoothed components, the leading ones stressed, with a mean square length of 1.
    components: Array
    #: Positions, in units of their section's radius.
    places: Array
    sections: Array

    def __len__(self) -> int:
        return len(self.sections)

    @classmethod
    def choose(
        cls, tiling: Tiling, layout: Layout, scaler: Scaler, leaves: Array, rng: np.random.Generator
    ) -> Landmarks:
        """No blob crosses a border between `leaves`, so the smallest region keeps a landmark."""
        owner = _blobs(layout, leaves)
        nodes = _middles(owner, layout.xy)
        graph = layout.graph if len(nodes) == len(owner) else layout.graph.contracted(owner)
        subgraph = Subgraph(nodes, _levels_at(nodes, tiling, scaler), graph)
        # Among blobs, one step already smooths over many spots.
        steps = min(scaler.n_hops, constants.LANDMARK_SMOOTHING) * (graph is layout.graph)

        kernel = FittedKernel(None, N_PARTITIONS, n_hops=scaler.n_hops, views=scaler.views)
        features = kernel.fit_transform(subgraph.levels, graph if steps else Graph.empty(len(nodes)), rng)
        maps = np.zeros((len(nodes), kernel.sizes.sum()), np.float32)
        maps[np.arange(len(nodes))[:, None], features.cells + np.cumsum(kernel.sizes) - kernel.sizes] = 1
        maps = smooth(maps, graph, steps)
        maps /= np.linalg.norm(maps, axis=1, keepdims=True)

        rank = np.concatenate([np.arange(view.stop - view.start) for view in scaler.views])
        components = smooth(subgraph.levels[scaler.n_hops // 2], graph, steps)
        components = components / np.sqrt(constants.LEADING_COMPONENTS + rank, dtype=np.float32)
        components -= components.mean(axis=0)
        components /= max(np.linalg.norm(components) / len(nodes) ** 0.5, 1e-30)

        sections = layout.sections[nodes]
        xy = np.zeros((len(nodes), 1)) if layout.xy is None else layout.xy[nodes]
        return cls(subgraph, owner, maps, components, _in_radii(xy, sections), sections)

    def section_similarity(self) -> Array:
        """For each two sections, the cosine of their mean maps: the distributional kernel between them."""
        means = group_sums(self.maps, self.sections, self.sections.max() + 1)
        means /= np.linalg.norm(means, axis=1, keepdims=True).clip(1e-30)
        return (means @ means.T).astype(np.float32)

    def kernel(self, rows: Array, columns: Array) -> Array:
        """Landmarks are similar if their tissue is, more so within a section, and most if they are near."""
        out = np.empty((len(rows), len(columns)), np.float32)
        maps, components, places = self.maps[columns].T, self.components[columns], self.places[columns]

        def fill(block: slice) -> None:
            own = rows[block]
            alike = (self.maps[own] @ maps + np.exp(-_distances(self.components[own], components))) / 2
            together = self.sections[own, None] == self.sections[columns]
            near = np.exp(_distances(self.places[own], places) / -constants.REACH) * together
            distant = np.where(together, np.float32(1), np.float32(constants.OTHER_SECTION)) * constants.DISTANT
            out[block] = alike * (distant + (1 - constants.DISTANT) * near) + constants.NEAR * near

        thread_map(fill, blocks(len(rows), 512))
        return out


def _distances(a: Array, b: Array) -> Array:
    squares = a @ (-2 * b.T)
    squares += np.einsum("ij,ij->i", a, a)[:, None]
    squares += np.einsum("ij,ij->i", b, b)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def _blobs(layout: Layout, leaves: Array) -> Array:
    """Compact runs of the graph, cut along the borders of leaves and sections."""
    graph, n, most = layout.graph, len(layout.graph), constants.MAX_LANDMARKS
    if n <= most:
        return np.arange(n)
    run = np.empty(n, np.int64)
    size = int(np.ceil(2 * n / most))  # borders cut a run in two, or so
    while True:
        run[graph.blobs(graph.breadth_first, size, n)] = np.arange(n) // size
        pairs = run * (leaves.max() + 2) + leaves + 1
        number = np.cumsum(np.bincount(pairs) > 0) - 1
        if number[-1] < most:
            break
        size = int(np.ceil(size * 1.15 * (number[-1] + 1) / most))
    owner = number[pairs]
    if layout.sections.any():
        owner = np.unique(owner * layout.n_sections + layout.sections, return_inverse=True)[1]
    return owner


def _middles(owner: Array, xy: Array | None) -> Array:
    """The spot that is nearest to the centre of each blob."""
    if xy is None:
        return np.unique(owner, return_index=True)[1]
    offsets = centred_within(xy, owner)
    distances, least = np.einsum("ij,ij->i", offsets, offsets), np.full(owner.max() + 1, np.inf)
    np.minimum.at(least, owner, distances)
    nearest = np.flatnonzero(distances == least[owner])
    return nearest[np.unique(owner[nearest], return_index=True)[1]]


def _levels_in_tile(tile: Tile, values: Any, rows: Array, scaler: Scaler) -> dict[int, Array]:
    return {h: level[rows] for h, level in wl_levels(scaler(values), tile.graph, fitted_levels(scaler.n_hops)).items()}


def _levels_at(nodes: Array, tiling: Tiling, scaler: Scaler) -> dict[int, Array]:
    rows = [np.flatnonzero(np.isin(tile.own, nodes, kind="table")) for tile in tiling.tiles]
    parts = tiling.fetch(_levels_in_tile, [tiling.values, rows], scaler, label="choosing landmarks")
    by_tile = np.concatenate([tile.own[chosen] for tile, chosen in zip(tiling.tiles, rows, strict=True)])
    order = np.argsort(by_tile)[np.argsort(np.argsort(nodes))]
    return {h: np.vstack([part[h] for part in parts])[order] for h in parts[0]}


def _in_radii(xy: Array, sections: Array) -> Array:
    xy = centred_within(xy, sections)
    radii = np.sqrt(np.bincount(sections, (xy**2).sum(axis=1)) / np.bincount(sections).clip(1))
    return (xy / np.where(radii > 0, radii, 1)[sections, None]).astype(np.float32)
