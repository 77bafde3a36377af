"""Link sections that lie side by side, and the planes of a stack."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import cKDTree

from hkc.core.space.graph import Graph, members
from hkc.core.space.neighbours import build_graph

if TYPE_CHECKING:
    from hkc._types import Array


#: Groups whose boxes cover their common box this many times lie on top of each other.
STACKED = 1.4
#: Spots within this many times the usual edge's length are neighbours.
ADJACENT = 1.15


def usual_length(graph: Graph, xy: Array) -> float:
    """The median length of an edge."""
    edges = np.arange(0, len(graph.indices), 1 + len(graph.indices) // 20_000)
    starts = np.searchsorted(graph.indptr, edges, "right") - 1
    return float(np.median(np.linalg.norm(xy[starts] - xy[graph.indices[edges]], axis=1)))


def with_seams(graph: Graph, xy: Array, sections: Array, batches: Array) -> Graph:
    """`graph` with edges between spots of two sections that are no further apart than neighbours are."""
    if not sections.any() or not graph.has_edges or xy.shape[1] > 2:
        return graph
    reach = ADJACENT * usual_length(graph, xy)
    slides = members(batches) if batches.max() < sections.max() else [np.arange(len(xy))]
    a, b = np.hstack([own[_touching(xy[own], sections[own], reach)] for own in slides])
    seams = sparse.csr_matrix((np.ones(len(a), np.float32), (a, b)), (len(xy), len(xy)))
    return Graph.from_clean(graph.to_matrix() + seams + seams.T) if len(a) else graph


def _touching(xy: Array, sections: Array, reach: float) -> Array:
    """The pairs of spots across seams, as two rows."""
    sections = np.unique(sections, return_inverse=True)[1]
    low, high = (np.array([end(xy[own], axis=0) for own in members(sections)]) for end in (np.min, np.max))
    if len(low) == 1 or (high - low).prod(axis=1).sum() > STACKED * np.ptp(xy, axis=0).prod():
        return np.empty((2, 0), int)
    rim = np.flatnonzero((np.minimum(xy - low[sections], high[sections] - xy) < reach).any(axis=1))
    pairs = rim[cKDTree(xy[rim]).query_pairs(reach, output_type="ndarray")]
    a, b = pairs = pairs[sections[pairs[:, 0]] != sections[pairs[:, 1]]].T
    # A spot within the other's box shows that the two overlap, and do not merely touch.
    inside = ((xy[a] > low[sections[b]] + reach) & (xy[a] < high[sections[b]] - reach)).all(axis=1)
    inside |= ((xy[b] > low[sections[a]] + reach) & (xy[b] < high[sections[a]] - reach)).all(axis=1)
    kept = ~inside & (xy[a] != xy[b]).any(axis=1)
    return pairs[:, kept & (2 * kept.sum() >= len(kept))]


#: The values of a third coordinate are planes if they hold this many spots on average.
PLANE_SIZE = 50


class Stack(NamedTuple):
    """The graph, and for each spot the run of planes that edges join."""

    graph: Graph
    runs: Array


def planes_of(xy: Array, sections: Array) -> Array | None:
    """Each spot's plane, numbered by section and depth; None unless there is a stack."""
    if xy.shape[1] < 3:
        return None
    planes = pd.DataFrame({"section": sections, "z": xy[:, 2]}).groupby(["section", "z"]).ngroup().to_numpy()
    if not len(np.unique(sections)) <= planes.max() < len(xy) / PLANE_SIZE:
        return None
    return planes if all(len(own) == 1 or np.ptp(xy[own, :2], axis=0).any() for own in members(planes)) else None


def link_planes(xy: Array, sections: Array) -> Stack | None:
    """Link neighbours within each plane, and each spot to the nearest in the next if that is as near as they are."""
    if (planes := planes_of(xy, sections)) is None:
        return None
    if not (graph := build_graph(xy[:, :2], planes)).has_edges:
        return None
    reach, pairs, runs = ADJACENT * usual_length(graph, xy), [np.empty((2, 0), int)], [0]
    for low, high in pairwise(members(planes)):
        distances, nearest = cKDTree(xy[high]).query(xy[low], distance_upper_bound=reach)
        near = np.isfinite(distances) & (sections[low[0]] == sections[high[0]])
        pairs.append(np.array([low[near], high[nearest[near]]]))
        runs.append(runs[-1] + (not near.any()))
    a, b = np.hstack(pairs)
    across = sparse.csr_matrix((np.ones(len(a), np.float32), (a, b)), (len(xy), len(xy)))
    return Stack(Graph.from_clean(graph.to_matrix() + across + across.T), np.array(runs, np.int32)[planes])
