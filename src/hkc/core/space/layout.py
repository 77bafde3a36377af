"""How the spots lie."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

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
