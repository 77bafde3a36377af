"""Hot loops over a graph in CSR form. An empty `weights` array means that all are 1."""

import numpy as np

from hkc._types import Array
from hkc.core.compute.jit import compiled
from hkc.core.compute.simd import SIMD_WIDTH, add_product, full, load, multiply, store


@compiled
def mix_neighbours(
    indptr: Array, indices: Array, weights: Array, share: float, values: Array, out: Array, start: int, stop: int
) -> None:
    """Write ``(1 - share) * own + share * mean of the neighbours`` for some rows, of at least `SIMD_WIDTH` columns."""
    width = values.shape[1]
    last = width - SIMD_WIDTH
    for v in range(start, stop):
        # Four vectors a pass. Those that would leave the row repeat its last one.
        for column in range(0, width, 4 * SIMD_WIDTH):
            i = column if column < last else last
            j = i + SIMD_WIDTH if i + SIMD_WIDTH < last else last
            k = j + SIMD_WIDTH if j + SIMD_WIDTH < last else last
            m = k + SIMD_WIDTH if k + SIMD_WIDTH < last else last
            a = b = c = d = full(0)
            degree = np.float32(0)
            for edge in range(np.uint64(indptr[v]), np.uint64(indptr[v + 1])):
                row, weight = indices[edge] * width, weights[edge] if len(weights) else np.float32(1)
                degree += weight
                a = add_product(a, weight, load(values, row + i))
                b = add_product(b, weight, load(values, row + j))
                c = add_product(c, weight, load(values, row + k))
                d = add_product(d, weight, load(values, row + m))
            row, own, other = v * width, 1 - share if degree else 1.0, share / degree if degree else 0.0
            store(out, row + i, add_product(multiply(a, other), own, load(values, row + i)))
            store(out, row + j, add_product(multiply(b, other), own, load(values, row + j)))
            store(out, row + k, add_product(multiply(c, other), own, load(values, row + k)))
            store(out, row + m, add_product(multiply(d, other), own, load(values, row + m)))


@compiled
def grow_blobs(indptr: Array, indices: Array, seeds: Array, size: int, taken: Array, order: Array) -> None:
    """Fill `order` with nodes that are not `taken`, so that each run of `size` is a compact blob of the graph.

    A blob grows breadth first from the next free seed, and moves on to a further seed if
    it runs out of free neighbours.
    """
    count = next_seed = 0
    while count < len(order):
        head = count
        limit = count + size if count + size < len(order) else len(order)
        while count < limit:
            if head == count:
                while taken[seeds[next_seed]]:
                    next_seed += 1
                order[count] = seeds[next_seed]
                taken[order[count]] = True
                count += 1
            v = order[head]
            head += 1
            for edge in range(indptr[v], indptr[v + 1]):
                u = indices[edge]
                if count < limit and not taken[u]:
                    taken[u] = True
                    order[count] = u
                    count += 1


@compiled
def add_ring(indptr: Array, indices: Array, taken: Array, order: Array, start: int, stop: int) -> int:
    """Append the neighbours of ``order[start:stop]`` that are not `taken`, and return the new end."""
    count = stop
    for head in range(start, stop):
        v = order[head]
        for edge in range(indptr[v], indptr[v + 1]):
            u = indices[edge]
            if not taken[u]:
                taken[u] = True
                order[count] = u
                count += 1
    return count


@compiled
def induce(
    indptr: Array, indices: Array, nodes: Array, position: Array, new_indptr: Array, new_indices: Array, edges: Array
) -> None:
    """Write the graph among `nodes`, whose `position` counts from 1, and the `edges` kept, unless that is empty."""
    count = 0
    for i in range(len(nodes)):
        for edge in range(indptr[nodes[i]], indptr[nodes[i] + 1]):
            new_indices[count] = position[indices[edge]] - 1
            if len(edges):
                edges[count] = edge
            count += position[indices[edge]] > 0
        new_indptr[i + 1] = count
