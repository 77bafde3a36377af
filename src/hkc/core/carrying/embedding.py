"""The way from named features to attributes, as plain arrays that can be saved."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hkc.core import constants
from hkc.core.expression.pca import Centred, principal_axes
from hkc.core.expression.rows import column_moments, row_totals, scaled, with_values
from hkc.core.space.graph import centred_within
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from hkc._types import Array, Matrix
    from hkc.core.space.layout import Layout

N_AXES = 45


def _pooled(layout: Layout, scores: Array) -> Array:
    return smooth(centred_within(scores, layout.batches), layout.graph, constants.AXIS_POOLING)


@dataclass(frozen=True)
class Embedding:
    """Components of one modality. `transform` takes the columns `features`, in that order.

    Counts are read as the roots of their shares of a spot's total, whatever the depth. The log total is a further
    attribute, since it tells fat and stroma from dense tissue.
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
    ) -> Embedding:
        """The axes follow what varies within batches, pooled. `standard` puts all features on one scale."""
        (mean, variance), n = column_moments(values), len(features)
        scale = np.sqrt(np.where(variance > 0, variance, 1)) if standard else np.ones(n)
        blank = cls(features, mean / max(mean.sum(), 1e-30) if counts else mean[:0], scale, mean, mean[:0], np.zeros(2))
        mean = column_moments(read := blank.read(values)).mean
        axes, spreads = principal_axes(Centred(read, mean), np.ones(n), N_AXES, rng, partial(_pooled, layout))
        axes = axes / spreads[0] if len(spreads) else np.eye(n, 1)
        totals = np.log1p(row_totals(values)) if counts else np.zeros(1)
        spread = centred_within(totals[:, None], layout.batches).std() if counts else 0
        return replace(
            blank, mean=mean, axes=axes.astype(np.float32), depth=np.array([totals.mean(), 1 / max(spread, 0.1)])
        )

    @property
    def width(self) -> int:
        """The number of attributes."""
        return self.axes.shape[1] + bool(len(self.shares))

    def read(self, values: Matrix) -> Matrix:
        """The values that the axes apply to."""
        if not len(self.shares):
            return values if (self.scale == 1).all() else (values / self.scale).astype(np.float32)
        totals = row_totals(values) / max(self.shares.sum(), 1e-30)
        roots = scaled(sparse.csr_matrix(values), 1 / np.where(totals > 0, totals, 1))
        return with_values(roots, np.sqrt(roots.data))

    def transform(self, values: Matrix, further: Array | None = None) -> Array:
        """The attributes, and then the components along any `further` axes."""
        axes = self.axes if further is None else np.hstack([self.axes, further])
        found = Centred(self.read(values), self.mean).times(axes)
        if not len(self.shares):
            return found
        totals = np.log1p(row_totals(values) / max(self.shares.sum(), 1e-30))
        return np.insert(found, self.axes.shape[1], (totals - self.depth[0]) * self.depth[1], axis=1)

    def of(self, kept: Array) -> tuple[Embedding, Array]:
        """For the features of a mask, and the matrix that takes the attributes of all features to these."""
        axes, length = self.axes[kept], float((self.axes[:, 0] ** 2).sum())
        seen = np.eye(self.width)
        seen[: axes.shape[1], : axes.shape[1]] = axes.T @ axes / length
        shares = self.shares[kept] if len(self.shares) else self.shares
        return Embedding(self.features[kept], shares, self.scale[kept], self.mean[kept], axes, self.depth), seen

    def other_axes(self, values: Matrix, layout: Layout, n: int, rng: np.random.Generator) -> Array:
        """What varies in another section beside these axes, which are blind to the tissue that they never saw."""
        read, basis = self.read(values), np.linalg.qr(self.axes)[0]
        axes = principal_axes(
            Centred(read, column_moments(read).mean), np.ones(len(basis)), n, rng, partial(_pooled, layout)
        ).loadings
        length = np.linalg.norm(self.axes[:, 0]) / np.sqrt(self.shares.sum() if len(self.shares) else 1).clip(1e-9)
        return ((axes - basis @ (basis.T @ axes)) * length).astype(np.float32)
