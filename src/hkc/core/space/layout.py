"""How the spots lie."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hkc.core.space.graph import Graph

if TYPE_CHECKING:
    from hkc._types import Array


@dataclass(frozen=True)
class Layout:
    """Each spot's section, position and batch, and the graph among them."""

    sections: Array
    graph: Graph
    xy: Array | None
    batches: Array

    @property
    def n_sections(self) -> int:
        """The number of sections."""
        return int(self.sections.max()) + 1

    def of(self, spots: Array) -> Layout:
        """The layout of some of the spots."""
        return Layout(
            self.sections[spots],
            self.graph.subgraph(spots),
            None if self.xy is None else self.xy[spots],
            self.batches[spots],
        )

    def beside(self, other: Layout) -> Layout:
        """With the spots of `other` after these, as further sections and batches."""
        a, b = self.graph, other.graph
        graph = Graph.from_clean(sparse.block_diag([a.to_matrix(), b.to_matrix()], "csr"))
        return Layout(
            np.r_[self.sections, other.sections.astype(np.int32) + self.n_sections],
            replace(graph, pace=min(a.pace, b.pace)),
            None if self.xy is None or other.xy is None else np.vstack([self.xy[:, :2], other.xy[:, :2]]),
            np.r_[self.batches, other.batches + self.batches.max() + 1],
        )
