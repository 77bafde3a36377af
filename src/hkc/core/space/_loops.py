"""Hot loops over a graph in CSR form. An empty `weights` array means that all are 1."""

import numpy as np

from hkc._types import Array
from hkc.core.compute.jit import compiled


@compiled
def mix_neighbours(indptr: Array, indices: Array, weights: Array, share: float, values: Array, out: Array) -> None:
    """Write ``(1 - share) * own + share * mean of the neighbours`` for the rows of `out`."""
    weighted = len(weights) > 0
    width = values.shape[1]
    for v in range(len(out)):
        start, stop = indptr[v], indptr[v + 1]
        degree = np.float32(0 if weighted else stop - start)
        for edge in range(start, stop if weighted else start):
            degree += weights[edge]
        own, w = np.float32(1 - share if stop > start else 1), np.float32(share) / degree
        for c in range(width):
            out[v, c] = own * values[v, c]
        # Three neighbours a pass write the row a third as often.
        while not weighted and start + 3 <= stop:
            first, second, third = indices[start], indices[start + 1], indices[start + 2]
            for c in range(width):
                out[v, c] += w * (values[first, c] + values[second, c] + values[third, c])
            start += 3
        for edge in range(start, stop):
            u, weight = indices[edge], w * weights[edge] if weighted else w
            for c in range(width):
                out[v, c] += weight * values[u, c]


@compiled
def grow_blobs(indptr: Array, indices: Array, seeds: Array, size: int, total: int) -> Array:
    """List `total` nodes so that each run of `size` is a compact piece of the graph.

    A piece grows breadth first from the next free seed, and moves on to a further seed if
    it runs out of free neighbours.
    """
    taken = np.zeros(len(indptr) - 1, np.bool_)
    order = np.empty(total, np.int32)
    count = head = next_seed = 0
    while count < total:
        head = count
        limit = min(count + size, total)
        while count < limit:
            if head == count:
                while taken[seeds[next_seed]]:
                    next_seed += 1
                order[count] = seeds[next_seed]
                taken[order[count]] = True
                count += 1
            v = order[head]
            head += 1
            for u in indices[indptr[v] : indptr[v + 1]]:
                if count < limit and not taken[u]:
                    taken[u] = True
                    order[count] = u
                    count += 1
    return order


@compiled
def add_rings(indptr: Array, indices: Array, nodes: Array, depth: int) -> tuple[Array, Array]:
    """Append the nodes within `depth` hops, ring by ring; also return where each ring ends."""
    taken = np.zeros(len(indptr) - 1, np.bool_)
    order = np.empty(len(taken), np.int32)
    ends = np.empty(depth + 1, np.int64)
    for i, v in enumerate(nodes):
        order[i] = v
        taken[v] = True
    head, count = 0, len(nodes)
    ends[0] = count
    for ring in range(depth):
        for v in order[head:count]:
            head += 1
            for u in indices[indptr[v] : indptr[v + 1]]:
                if not taken[u]:
                    taken[u] = True
                    order[count] = u
                    count += 1
        ends[ring + 1] = count
    return order[:count].copy(), ends


@compiled
def induce(indptr: Array, indices: Array, weights: Array, nodes: Array) -> tuple[Array, Array, Array]:
    """The graph among `nodes`, renumbered in their order. Each row keeps the order of its edges."""
    position = np.zeros(len(indptr) - 1, np.int32)
    bound = 0
    for i, v in enumerate(nodes):
        position[v] = i + 1
        bound += indptr[v + 1] - indptr[v]
    new_indptr = np.zeros(len(nodes) + 1, np.int64)
    new_indices = np.empty(bound, np.int32)
    new_weights = np.empty(bound if len(weights) else 0, np.float32)
    count = 0
    for i, v in enumerate(nodes):
        for edge in range(indptr[v], indptr[v + 1]):
            if position[indices[edge]]:
                new_indices[count] = position[indices[edge]] - 1
                if len(weights):
                    new_weights[count] = weights[edge]
                count += 1
        new_indptr[i + 1] = count
    return new_indptr, new_indices[:count], new_weights[:count]
