"""What a fit leaves."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from hkc.core.clustering.assign import Assigner, Labelled, assign
from hkc.core.clustering.classify import Descent
from hkc.core.kernels.fitted import SCALES
from hkc.core.space.tiling import make_tiling

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram, Level
    from hkc.core.options import Options
    from hkc.core.space.graph import Points


@dataclass(frozen=True)
class Model:
    """The regions of some points, their tree, and the way to assign others. See :class:`hkc.HKC`."""

    options: Options
    #: The whole tree. The first ``options.n_clusters - 1`` splits give the level that is reported.
    tree: Dendrogram
    found: Labelled
    #: The mean map of each reported region.
    means: Array
    n_iter: int
    evidence: dict[str, Array] | None
    #: The way to feature maps.
    assigner: Assigner
    #: The way to leaves, unless they go by `means`.
    descent: Descent | None = None

    @property
    def params(self) -> dict[str, Any]:
        """The options as resolved."""
        resolved = asdict(self.options) | {"psi": self.options.psi or list(SCALES)}
        return {name: value for name, value in resolved.items() if value is not None}

    @property
    def level(self) -> Level:
        """The reported level."""
        return self.tree.cut(self.options.n_clusters or 1)

    @property
    def labels(self) -> Array:
        """Each point's region at the reported level."""
        return self.level.region[self.found.labels]

    def predict(self, points: Points) -> Array:
        """The same for other points."""
        if self.descent is None:
            return assign(
                make_tiling(points.values, points.graph, self.assigner.depth), self.assigner, self.means, refine=False
            ).labels
        tiling = make_tiling(points.values, points.graph, Descent.reach(self.descent.scaler.n_hops))
        return self.level.region[self.descent.label(tiling).labels]
