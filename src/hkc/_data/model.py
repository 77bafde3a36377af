"""All that is needed to name another section as a reference was named, and nothing about any one spot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from hkc._data.result.base import Result
    from hkc._types import Array
    from hkc.core.transfer.axes import ModelAxes
    from hkc.core.transfer.classifier import Classifier


@dataclass(frozen=True)
class SavedModel:
    """See :func:`hkc.io.write_model`."""

    #: The tree, its labels and colours, the parameters and the names, for no spot.
    result: Result
    #: By modality. The expression's comes first, unless there is none.
    axes: dict[str, ModelAxes]
    classifier: Classifier
    #: If only branches were named, the name of each leaf of the whole tree, or -1; otherwise empty.
    by_leaf: Array
    #: The share of the reference's labels that are expected to be right.
    label_reliability: float
    n_sections: int
    n_spots: int
    #: The version of hkc that made it.
    version: str

    @property
    def record(self) -> str:
        """What it was made from, and how well it did there."""
        features = ", ".join(f"{len(own.features)} features of {name}" for name, own in self.axes.items())
        text = (
            f"a model of hkc {self.version}, from {self.n_spots} spots in {self.n_sections} section(s), with {features}"
        )
        if (head := self.classifier.names) is None:
            return text
        names = zip(self.result.annotation.names, () if head.accuracy is None else head.accuracy, strict=False)
        known = ", ".join(f"{name!r} {share:.0%}" for name, share in names if np.isfinite(share))
        return f"{text}; right with a section left out: {known or 'unknown, as that takes two sections'}"
