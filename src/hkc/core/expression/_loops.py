"""Hot loops over rows of an expression matrix, in the CSR form that `rows.Rows` gives it."""

import numpy as np

from hkc._types import Array
from hkc.core.compute.jit import compiled
from hkc.core.compute.simd import SIMD_WIDTH, add, add_product, full, load, store

#: The products take dense matrices with a multiple of this many columns.
COLUMNS = 2 * SIMD_WIDTH


@compiled
def multiply(indptr: Array, indices: Array, data: Array, dense: Array, out: Array) -> None:
    """Write the rows times `dense`."""
    width, one = dense.shape[1], np.uint64(1)
    for i in range(len(out)):
        for column in range(0, width, COLUMNS):
            # Two entries a pass, whose sums do not wait for each other.
            a = b = c = d = full(0)
            entry, stop = indptr[i], indptr[i + 1]
            while entry + one < stop:
                u, v = indices[entry] * width + column, indices[entry + one] * width + column
                x, y = data[entry], data[entry + one]
                a, b = add_product(a, x, load(dense, u)), add_product(b, x, load(dense, u + SIMD_WIDTH))
                c, d = add_product(c, y, load(dense, v)), add_product(d, y, load(dense, v + SIMD_WIDTH))
                entry += one + one
            if entry < stop:
                u, x = indices[entry] * width + column, data[entry]
                a, b = add_product(a, x, load(dense, u)), add_product(b, x, load(dense, u + SIMD_WIDTH))
            store(out, i * width + column, add(a, c))
            store(out, i * width + column + SIMD_WIDTH, add(b, d))


@compiled
def add_transposed(indptr: Array, indices: Array, data: Array, dense: Array, out: Array) -> None:
    """Add the transposed rows times `dense` to `out`."""
    width = dense.shape[1]
    for i in range(len(dense)):
        for column in range(0, width, COLUMNS):
            a, b = load(dense, i * width + column), load(dense, i * width + column + SIMD_WIDTH)
            for entry in range(indptr[i], indptr[i + 1]):
                u, x = indices[entry] * width + column, data[entry]
                store(out, u, add_product(load(out, u), x, a))
                store(out, u + SIMD_WIDTH, add_product(load(out, u + SIMD_WIDTH), x, b))


@compiled
def add_rows(indptr: Array, indices: Array, data: Array, weights: Array, totals: Array) -> None:
    """Write the sum of each row, with `weights` for the columns."""
    for i in range(len(totals)):
        total = 0.0
        for entry in range(indptr[i], indptr[i + 1]):
            total += data[entry] * weights[indices[entry]]
        totals[i] = total


@compiled
def add_columns(indptr: Array, indices: Array, data: Array, weights: Array, sums: Array) -> None:
    """For each column, add up its entries, its values, their squares, and the values times their rows' `weights`."""
    for i in range(len(weights)):
        weight = weights[i]
        for entry in range(indptr[i], indptr[i + 1]):
            gene, value = indices[entry], np.float64(data[entry])
            sums[gene, 0] += 1
            sums[gene, 1] += value
            sums[gene, 2] += value * value
            sums[gene, 3] += value * weight


@compiled
def scale(indptr: Array, indices: Array, data: Array, factors: Array, ceiling: Array, out: Array) -> None:
    """Write each value times its row's factor, up to its column's ceiling."""
    for i in range(len(factors)):
        factor = factors[i]
        for entry in range(indptr[i], indptr[i + 1]):
            value, most = data[entry] * factor, ceiling[indices[entry]]
            out[entry] = most if value > most else value


@compiled
def select(
    indptr: Array, indices: Array, data: Array, position: Array, ends: Array, new_indices: Array, new_data: Array
) -> None:
    """Write the entries whose column has a `position` of 0 or more, and where each row ends."""
    count = np.uint64(0)
    for i in range(len(ends)):
        for entry in range(indptr[i], indptr[i + 1]):
            column = position[indices[entry]]
            new_indices[count], new_data[count] = column, data[entry]
            count += np.uint64(column >= 0)
        ends[i] = count


@compiled
def lagged_products(
    indptr: Array,
    indices: Array,
    data: Array,
    edges: Array,
    neighbours: Array,
    weights: Array,
    start: int,
    own: Array,
    by_gene: Array,
    by_spot: Array,
) -> None:
    """Sum ``y[v, g] * w(v, u) * y[u, g]`` over the edges, by gene ``g`` and by spot ``v``, for spots from `start` on.

    `own` is a row of zeros, and is left so.
    """
    for v in range(start, start + len(by_spot)):
        for entry in range(indptr[v], indptr[v + 1]):
            own[indices[entry]] = data[entry]
        total = 0.0
        for edge in range(edges[v], edges[v + 1]):
            u, weight = neighbours[edge], weights[edge]
            for entry in range(indptr[u], indptr[u + 1]):
                gene = indices[entry]
                term = own[gene] * weight * data[entry]
                by_gene[gene] += term
                total += term
        by_spot[v - start] = total
        for entry in range(indptr[v], indptr[v + 1]):
            own[indices[entry]] = 0


@compiled
def restore_counts(indptr: Array, data: Array) -> int:
    """Rescale each row of positive values, in place, to the smallest whole numbers that it is a multiple of.

    Returns how many rows have such numbers. The others get a smallest value of 1.
    """
    restored = 0
    for i in range(len(indptr) - 1):
        row = data[indptr[i] : indptr[i + 1]]
        if len(row) == 0:
            continue
        row /= row.min()
        for smallest in range(1, 65):
            whole = True
            for value in row:
                count = np.float64(value) * smallest
                if abs(count - np.rint(count)) > min(2e-3 + 5e-6 * count, 0.1):
                    whole = False
                    break
            if whole:
                row[:] = np.rint(row * smallest)
                restored += 1
                break
    return restored
