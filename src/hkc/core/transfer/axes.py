"""The way from named features to components, as plain arrays that can be saved."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hkc.core.constants import AXIS_SMOOTHING
from hkc.core.expression.pca import Centred, principal_axes
from hkc.core.expression.rows import column_moments, row_totals, scaled, with_values
from hkc.core.space.graph import centred_within
from hkc.core.space.wl import smooth
from hkc.core.transfer import constants

if TYPE_CHECKING:
    from hkc._types import Array, Matrix
    from hkc.core.space.graph import Layout


def _smoothed(layout: Layout, scores: Array) -> Array:
    return smooth(centred_within(scores, layout.batches), layout.graph, AXIS_SMOOTHING)


@dataclass(frozen=True)
class ModelAxes:
    """Components of one modality. `transform` takes the columns `features`, in that order.

    Counts are read as the roots of their shares of a spot's total, whatever the depth. The log total is a further
    component, since it tells fat and stroma from dense tissue.
    """

    features: Array
    #: For counts, each feature's share of the total; otherwise empty.
    shares: Array
    #: What other values are divided by.
    scale: Array
    mean: Array
    #: As (feature, component), with equal lengths and at right angles.
    axes: Array
    #: The mean log total, and the factor on it.
    depth: Array

    @classmethod
    def fit(
        cls,
        values: Matrix,
        features: Array,
        layout: Layout,
        rng: np.random.Generator,
        *,
        counts: bool,
        standard: bool = False,
    ) -> ModelAxes:
        """The axes follow what varies within batches, smoothed. `standard` puts all features on one scale."""
        (mean, variance), n = column_moments(values), len(features)
        scale = np.sqrt(np.where(variance > 0, variance, 1)) if standard else np.ones(n)
        blank = cls(features, mean / max(mean.sum(), 1e-30) if counts else mean[:0], scale, mean, mean[:0], np.zeros(2))
        mean = column_moments(read := blank.read(values)).mean
        axes, spreads = principal_axes(
            Centred(read, mean), np.ones(n), constants.N_AXES, rng, partial(_smoothed, layout)
        )
        axes = axes / spreads[0] if len(spreads) else np.eye(n, 1)
        totals = np.log1p(row_totals(values)) if counts else np.zeros(1)
        spread = centred_within(totals[:, None], layout.batches).std() if counts else 0
        return replace(
            blank, mean=mean, axes=axes.astype(np.float32), depth=np.array([totals.mean(), 1 / max(spread, 0.1)])
        )

    @property
    def width(self) -> int:
        """The number of components."""
        return self.axes.shape[1] + bool(len(self.shares))

    def read(self, values: Matrix) -> Matrix:
        """The values that the axes apply to."""
        if not len(self.shares):
            return values if (self.scale == 1).all() else (values / self.scale).astype(np.float32)
        totals = row_totals(values) / max(self.shares.sum(), 1e-30)
        roots = scaled(sparse.csr_matrix(values), 1 / np.where(totals > 0, totals, 1))
        return with_values(roots, np.sqrt(roots.data))

    def transform(self, values: Matrix) -> Array:
        """The components."""
        components = Centred(self.read(values), self.mean).times(self.axes)
        if not len(self.shares):
            return components
        totals = np.log1p(row_totals(values) / max(self.shares.sum(), 1e-30))
        return np.column_stack([components, ((totals - self.depth[0]) * self.depth[1]).astype(np.float32)])

    def of(self, kept: Array) -> tuple[ModelAxes, Array]:
        """For the features of a mask, and the matrix that takes the components of all features to these."""
        axes, length = self.axes[kept], float((self.axes[:, 0] ** 2).sum())
        seen = np.eye(self.width)
        seen[: axes.shape[1], : axes.shape[1]] = axes.T @ axes / length
        shares = self.shares[kept] if len(self.shares) else self.shares
        return ModelAxes(self.features[kept], shares, self.scale[kept], self.mean[kept], axes, self.depth), seen
