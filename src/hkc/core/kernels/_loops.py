"""Hot loops over points and partitions: plain functions of arrays, free of the GIL.

Scores are laid out as (point, cell, partition), so that one vector holds `SIMD_WIDTH` partitions.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core.compute.jit import compiled, exact
from hkc.core.compute.simd import SIMD_WIDTH, add, add_product, divide, full, if_greater, load, multiply, store

if TYPE_CHECKING:
    from hkc._types import Array


@compiled
def best_cell(scores: Array, bias: Array, cells: Array, best: Array) -> None:
    """Write the first cell with the highest ``scores + bias``, and that value, for at least `SIMD_WIDTH` partitions."""
    psi, t = scores.shape[1], scores.shape[2]
    for i in range(len(scores)):
        for first in range(0, t, SIMD_WIDTH):
            j = first if first + SIMD_WIDTH < t else t - SIMD_WIDTH
            top, index = add(load(scores, i * psi * t + j), load(bias, j)), full(0)
            for c in range(1, psi):
                value = add(load(scores, (i * psi + c) * t + j), load(bias, c * t + j))
                index = if_greater(value, top, c, index)
                top = if_greater(value, top, value, top)
            store(cells, i * t + j, index)
            store(best, i * t + j, top)


@compiled
def flag_outside(cells: Array, best: Array, half_norms: Array, half_radii: Array) -> None:
    """Add psi to the cell of each point that lies outside its nearest centre's sphere."""
    psi = len(half_radii)
    for i in range(len(cells)):
        for j in range(cells.shape[1]):
            cells[i, j] += psi * (half_norms[i] - best[i, j] > half_radii[cells[i, j], j])


@compiled
def softmax(scores: Array, bias: Array) -> None:
    """Turn ``scores + bias`` into probabilities over the cells, in place, for a multiple of `SIMD_WIDTH` partitions.

    `bias` holds one vector for each cell, which serves all of that cell's vectors.
    exp(x) is taken as (1 + x/64)^64, which vectorises and is floored above the denormals.
    """
    psi, t = scores.shape[1], scores.shape[2]
    for i in range(len(scores)):
        for j in range(0, t, SIMD_WIDTH):
            first, top, total = i * psi * t + j, full(-3e38), full(0)
            for c in range(psi):
                value = add(load(scores, first + c * t), load(bias, c * SIMD_WIDTH))
                top = if_greater(value, top, value, top)
            for c in range(psi):
                value = add(load(scores, first + c * t), load(bias, c * SIMD_WIDTH))
                z = add_product(1, add_product(value, top, -1), 1 / 64)
                z = if_greater(z, 0.5, z, 0.5)
                for _ in range(6):
                    z = multiply(z, z)
                store(scores, first + c * t, z)
                total = add(total, z)
            total = divide(1, total)
            for c in range(psi):
                store(scores, first + c * t, multiply(load(scores, first + c * t), total))


@compiled
def move_points(points: Array, old: Array, new: Array, sums: Array, sizes: Array) -> None:
    """Update each cell's sum and size for the points that changed cell."""
    for i in range(len(points)):
        for j in range(new.shape[1]):
            source, target = old[i, j], new[i, j]
            if source != target:
                sizes[j, target] += 1
                sizes[j, source] -= 1
                for d in range(points.shape[1]):
                    sums[j, target, d] += points[i, d]
                    sums[j, source, d] -= points[i, d]


@compiled
def count_cells(cells: Array, labels: Array, counts: Array) -> None:
    """Count, for each label but -1, its points in each cell of each partition."""
    for i in range(len(cells)):
        if labels[i] >= 0:
            for j in range(cells.shape[1]):
                counts[labels[i], j, cells[i, j]] += 1


@exact
def sum_tables(cells: Array, tables: Array, out: Array) -> None:
    """For each point, sum the (partition, cell, set) `tables` over its cells, for a multiple of `SIMD_WIDTH` sets."""
    psi, n_sets = tables.shape[1], tables.shape[2]
    for i in range(len(cells)):
        for first in range(0, n_sets, SIMD_WIDTH):
            total = full(0)
            for j in range(cells.shape[1]):
                total = add(total, load(tables, (j * psi + cells[i, j]) * n_sets + first))
            store(out, i * n_sets + first, total)


@exact
def sum_table(cells: Array, table: Array, out: Array) -> None:
    """`sum_tables` for one set, from its counts. Whole numbers add without waiting for each other."""
    for i in range(len(cells)):
        total = 0
        for j in range(cells.shape[1]):
            total += table[j, cells[i, j]]
        out[i] = total


@compiled
def count_shared(cells: Array, psi: int, shared: Array) -> None:
    """Count the cells that each pair of points shares, in SciPy's condensed order. `cells` is (partition, point)."""
    n, position = np.uint64(cells.shape[1]), np.uint64(0)
    for a in range(n):
        later = a + np.uint64(1)
        for j in range(len(cells)):
            cell = cells[j, a]
            if cell < psi:
                for b in range(n - later):
                    shared[position + b] += cells[j, later + b] == cell
        position += n - later
