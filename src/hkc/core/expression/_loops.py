"""Hot loops over the rows of an expression matrix in CSR form."""

import numpy as np

from hkc._types import Array
from hkc.core.compute.jit import compiled


@compiled
def multiply(indptr: Array, indices: Array, data: Array, dense: Array) -> Array:
    """A sparse matrix times a dense one."""
    out = np.zeros((len(indptr) - 1, dense.shape[1]), np.float32)
    for i in range(len(out)):
        start, stop = indptr[i], indptr[i + 1]
        # Four entries a pass write the row a quarter as often.
        while start + 4 <= stop:
            a, b, d, e = indices[start], indices[start + 1], indices[start + 2], indices[start + 3]
            x, y, z, w = data[start], data[start + 1], data[start + 2], data[start + 3]
            for c in range(out.shape[1]):
                out[i, c] += x * dense[a, c] + y * dense[b, c] + z * dense[d, c] + w * dense[e, c]
            start += 4
        for entry in range(start, stop):
            a, x = indices[entry], data[entry]
            for c in range(out.shape[1]):
                out[i, c] += x * dense[a, c]
    return out


@compiled
def column_sums(indices: Array, data: Array, n_genes: int) -> Array:
    """For each column, the sum of its values and of their squares."""
    sums = np.zeros((n_genes, 2))
    for entry in range(len(data)):
        value = np.float64(data[entry])
        sums[indices[entry], 0] += value
        sums[indices[entry], 1] += value * value
    return sums


@compiled
def lagged_products(
    values: tuple[Array, Array, Array], graph: tuple[Array, Array, Array], n_genes: int
) -> tuple[Array, Array]:
    """Sums of ``y[v, g] * w(v, u) * y[u, g]`` over the edges, by gene ``g`` and by spot ``v``."""
    indptr, indices, data = values
    edges, neighbours, weights = graph
    by_gene, by_spot = np.zeros(n_genes), np.zeros(len(indptr) - 1)
    own = np.zeros(n_genes)
    for v in range(len(by_spot)):
        for entry in range(indptr[v], indptr[v + 1]):
            own[indices[entry]] = data[entry]
        total = 0.0
        for edge in range(edges[v], edges[v + 1]):
            u, weight = neighbours[edge], weights[edge]
            for entry in range(indptr[u], indptr[u + 1]):
                term = own[indices[entry]] * weight * data[entry]
                by_gene[indices[entry]] += term
                total += term
        by_spot[v] = total
        for entry in range(indptr[v], indptr[v + 1]):
            own[indices[entry]] = 0
    return by_gene, by_spot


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
