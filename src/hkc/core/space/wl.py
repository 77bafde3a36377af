"""The continuous Weisfeiler-Lehman embedding (Togninalli et al. 2019)."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.compute.parallel import share_rows
from hkc.core.compute.simd import SIMD_WIDTH, aligned, padded
from hkc.core.space._loops import mix_neighbours

if TYPE_CHECKING:
    from collections.abc import Iterable

    from hkc._types import Array
    from hkc.core.space.graph import Graph


def smooth(values: Array, graph: Graph, steps: int, *, overwrite: bool = False) -> Array:
    """Take WL steps: each node moves half way to the weighted mean of its neighbours.

    With `overwrite`, `values` serves as scratch space.
    """
    if steps == 0 or not graph.has_edges:
        return values
    current = np.ascontiguousarray(values, np.float32).reshape(len(values), -1)
    if (width := current.shape[1]) < SIMD_WIDTH:
        current = padded(current)
    spare = None
    for step in range(steps):
        out = aligned(*current.shape) if spare is None else spare
        _step(current, graph, out)
        current, spare = out, current if step or overwrite else None
    return np.ascontiguousarray(current[:, :width]).reshape(values.shape)


def _step(values: Array, graph: Graph, out: Array) -> None:
    def mix(rows: slice) -> None:
        mix_neighbours(graph.indptr, graph.indices, graph.weights, graph.pace / 2, values, out, rows.start, rows.stop)

    share_rows(mix, len(values), values.size)


def neighbour_means(values: Array, graph: Graph) -> Array:
    """The weighted mean of each node's neighbours, or its own value if it has none."""
    return smooth(values, replace(graph, pace=2.0), 1)


def wl_levels(values: Array, graph: Graph, levels: Iterable[int]) -> dict[int, Array]:
    """The values after each of the given numbers of steps."""
    result, done = {}, 0
    for level in sorted(set(levels)):
        result[level] = values = smooth(values, graph, level - done)
        done = level
    return result


def wl_embedding(values: Array, graph: Graph, n_hops: int) -> Array:
    """Levels 0 to `n_hops`, side by side."""
    return np.hstack(list(wl_levels(values, graph, range(n_hops + 1)).values()))
