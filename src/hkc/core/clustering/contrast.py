"""How far apart sets of spots are in their own attributes, and whether chance could do as much."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.kernels.mixture import SHRINKAGE
from hkc.core.space.autocorrelation import chance_moran, spectrum, whitener
from hkc.core.space.graph import Graph, group_sums

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.patches import Patches

#: Factors on the Moran's I that chance gives, and on that of the least smooth direction.
REAL, BIAS = 0.8, 1.5
#: Beyond this squared distance in units of noise, single spots can be told apart, and a small region counts.
FAR = 16


@dataclass(frozen=True)
class Contrast:
    """The spots' own attributes, in units of their noise within regions."""

    values: Array
    graph: Graph
    #: The number of columns of one view.
    width: int
    #: Components that were chosen for their smoothness have about this Moran's I even if they are noise.
    bias: float

    @classmethod
    def of(cls, patches: Patches, labels: Array, views: list[slice]) -> Contrast:
        """Whiten each view by its covariance within `labels`."""
        own, sizes = patches.levels[0], np.bincount(labels)
        rest = own - (group_sums(own, labels, len(sizes)) / sizes[:, None]).astype(np.float32)[labels]
        within = (rest.T @ rest + 1e-4 * np.diag(own.var(axis=0)) * len(own)).astype(np.float64) / len(own)
        parts = [own[:, view] @ whitener(within[view, view], SHRINKAGE).astype(np.float32) for view in views]
        bias = (
            BIAS
            * patches.tuned
            * max(0, *(spectrum(own[:, view] - own[:, view].mean(axis=0), patches.graph)[-1] for view in views))
            if patches.graph.has_edges
            else 0
        )
        return cls(
            np.hstack(parts) / np.float32(np.sqrt(len(views))),
            patches.graph,
            max(part.shape[1] for part in parts),
            bias,
        )

    def distance(self, a: Array, b: Array) -> float:
        """The squared distance between the means of two sets of spots, less what their sizes explain."""
        between = self.values[a].mean(axis=0) - self.values[b].mean(axis=0)
        return float(between @ between - self.width * (1 / len(a) + 1 / len(b)))

    def is_real(self, a: Array, b: Array) -> bool:
        """Whether neighbours agree in what parts two sets, more than they do on shuffled positions.

        Any set can be cut so that its halves differ, since a spot's own values go into its label.
        """
        if not self.graph.has_edges or self.distance(a, b) > FAR / 2:
            return True
        graph, values = self.graph.subgraph(np.r_[a, b]), self.values[np.r_[a, b]]
        along = values @ (values[: len(a)].mean(axis=0) - values[len(a) :].mean(axis=0))
        along -= along.mean()
        moran = (np.repeat(along, graph.degrees) @ along[graph.indices]) / max(len(graph.indices) * along.var(), 1e-30)
        return bool(moran > self.bias + REAL * chance_moran(self.width, len(graph.indices)))
