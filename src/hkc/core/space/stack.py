"""Serial sections, given as planes of a third coordinate."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import cKDTree

from hkc.core.space.graph import Graph, members
from hkc.core.space.neighbours import build_graph
from hkc.core.space.seams import ADJACENT, usual_length

if TYPE_CHECKING:
    from hkc._types import Array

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
