"""A margin as plain values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hkc._data.annotation.base import cross_table
from hkc.core.margins import bands_of

if TYPE_CHECKING:
    from hkc._types import Array


@dataclass(frozen=True)
class Margin:
    """What :func:`hkc.tl.margin` found."""

    title: str
    #: Each spot's, negative inside, in `unit`: ``"µm"``, or empty for that of the positions.
    distances: Array
    edges: Array
    unit: str
    #: Empty for none.
    sample_key: str
    layer: str
    #: One row a gene, and the same genes' mean distance profile as (band, gene).
    table: pd.DataFrame
    course: Array

    @property
    def details(self) -> dict[str, Any]:
        """All but the distances, in a form that can be stored."""
        table = {
            "genes": self.table.index.to_numpy(object),
            **{name: own.to_numpy() for name, own in self.table.items()},
        }
        return {name: value for name, value in vars(self).items() if name != "distances"} | {"table": table}

    @classmethod
    def of(cls, distances: Any, details: dict[str, Any]) -> Margin:
        """The way back."""
        table = pd.DataFrame(dict(details["table"])).set_index("genes").rename_axis(None)
        fields: dict[str, Any] = {"distances": np.asarray(distances, float), "table": table}
        return cls(**details | fields)

    @property
    def middles(self) -> Array:
        """The distance at the middle of each band."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    def composition(self, samples: pd.Categorical, classes: pd.Categorical) -> pd.DataFrame:
        """One row a sample, band and class. Spots without a class count for no share."""
        bands, k = bands_of(self.distances, self.edges), len(self.middles)
        groups = np.where((bands >= 0) & (samples.codes >= 0), samples.codes.astype(np.int64) * k + bands, -1)
        counts = cross_table(groups, len(samples.categories) * k, classes.codes, len(classes.categories))
        levels = [samples.categories, self.middles, classes.categories]
        index = pd.MultiIndex.from_product(levels, names=["sample", "distance", "name"])
        sizes = counts.sum(axis=1).repeat(counts.shape[1])
        table = pd.DataFrame({"n_obs": counts.ravel(), "share": counts.ravel() / sizes.clip(1)}, index)
        return table[sizes > 0].reset_index()
