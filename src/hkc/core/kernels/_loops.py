"""Hot loops over points and partitions: plain functions of arrays, free of the GIL.

Scores are laid out as (point, cell, partition). The innermost loop then runs over
partitions, which the compiler turns into vector instructions.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc.core.compute.jit import compiled, exact

if TYPE_CHECKING:
    from hkc._types import Array


@compiled
def best_cell(scores: Array, bias: Array, cells: Array, best: Array) -> None:
    """Write the first cell with the highest ``scores + bias``, and that value."""
    n, psi, t = scores.shape
    index, top = np.empty(t, np.int32), np.empty(t, np.float32)
    for i in range(n):
        for j in range(t):
            top[j] = scores[i, 0, j] + bias[0, j]
            index[j] = 0
        for c in range(1, psi):
            cell = np.int32(c)
            for j in range(t):
                value = scores[i, c, j] + bias[c, j]
                index[j] = cell if value > top[j] else index[j]
                top[j] = max(value, top[j])
        for j in range(t):
            cells[i, j], best[i, j] = index[j], top[j]


@compiled
def flag_outside(cells: Array, best: Array, half_norms: Array, half_radii: Array) -> None:
    """Add psi to the cell of each point that lies outside its nearest centre's sphere."""
    psi = len(half_radii)
    for i in range(len(cells)):
        for j in range(cells.shape[1]):
            cells[i, j] += psi * (half_norms[i] - best[i, j] > half_radii[cells[i, j], j])


@compiled
def softmax(scores: Array, bias: Array) -> None:
    """Turn ``scores + bias`` into probabilities over the cells, in place.

    exp(x) is taken as (1 + x/64)^64, which vectorises and is floored above the denormals.
    """
    n, psi, t = scores.shape
    top, total = np.empty(t, np.float32), np.empty(t, np.float32)
    one = np.float32(1)
    for i in range(n):
        for j in range(t):
            top[j] = scores[i, 0, j] + bias[0, j]
            total[j] = 0
        for c in range(1, psi):
            for j in range(t):
                top[j] = max(top[j], scores[i, c, j] + bias[c, j])
        for c in range(psi):
            for j in range(t):
                z = max(one + (scores[i, c, j] + bias[c, j] - top[j]) * np.float32(1 / 64), np.float32(0.5))
                for _ in range(6):
                    z *= z
                scores[i, c, j] = z
                total[j] += z
        for j in range(t):
            total[j] = one / total[j]
        for c in range(psi):
            for j in range(t):
                scores[i, c, j] *= total[j]


@compiled
def move_points(points: Array, old: Array, new: Array, sums: Array, sizes: Array) -> None:
    """Update each cell's sum and size for the points that changed cell; -1 is no cell."""
    for i in range(len(points)):
        for j in range(new.shape[1]):
            source, target = old[i, j], new[i, j]
            if source != target:
                sizes[j, target] += 1
                for d in range(points.shape[1]):
                    sums[j, target, d] += points[i, d]
                if source >= 0:
                    sizes[j, source] -= 1
                    for d in range(points.shape[1]):
                        sums[j, source, d] -= points[i, d]


@compiled
def count_cells(cells: Array, labels: Array, counts: Array) -> None:
    """Count, for each label but -1, its points in each cell of each partition."""
    for i in range(len(cells)):
        if labels[i] >= 0:
            table = counts[labels[i]]
            for j in range(cells.shape[1]):
                table[j, cells[i, j]] += 1


@exact
def sum_tables(cells: Array, tables: Array, out: Array) -> None:
    """For each point and set, sum the set's table over the point's cells, four sets at a time."""
    n_sets = out.shape[1]
    for i in range(len(cells)):
        for first in range(0, n_sets, 4):
            table = tables[first // 4]
            a = b = c = d = np.float32(0)
            for j in range(cells.shape[1]):
                cell = cells[i, j]
                a += table[j, cell, 0]
                b += table[j, cell, 1]
                c += table[j, cell, 2]
                d += table[j, cell, 3]
            totals = a, b, c, d
            for offset in range(min(4, n_sets - first)):
                out[i, first + offset] = totals[offset]


@exact
def sum_table(cells: Array, table: Array, out: Array) -> None:
    """`sum_tables` for one set, from its counts. Whole numbers add without waiting for each other."""
    for i in range(len(cells)):
        total = 0
        for j in range(cells.shape[1]):
            total += table[j, cells[i, j]]
        out[i] = total


@compiled
def pair_distances(cells: Array, psi: int, out: Array) -> None:
    """Write ``1 - kappa`` for each pair of points, in SciPy's condensed order."""
    n, t = cells.shape
    position = 0
    for a in range(n):
        for b in range(a + 1, n):
            shared = np.int32(0)
            for j in range(t):
                shared += np.int32((cells[a, j] == cells[b, j]) & (cells[a, j] < psi))
            out[position] = (t - shared) / t
            position += 1
