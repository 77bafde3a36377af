"""Notice sections that share their coordinates."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from collections.abc import Mapping

    from hkc._types import Array
    from hkc.core.space.graph import Graph


def warn_if_overlaid(graph: Graph, xy: Array, groupings: Mapping[str, Array]) -> None:
    """Warn if several sections seem to lie on top of each other. `groupings` may tell them apart."""
    spots = np.flatnonzero(np.diff(graph.indptr))
    spots = spots[:: max(1, len(spots) // 3000)]
    if len(spots) < 50:
        return
    # Each row holds a spot's neighbours, the last repeated to fill it.
    around = graph.indices[np.minimum(graph.indptr[spots, None] + np.arange(24), graph.indptr[spots + 1, None] - 1)]
    lengths = np.linalg.norm(xy[around] - xy[spots, None], axis=2)
    # On a lattice, the first of equally near neighbours would be the one in the earliest row.
    jitter = np.random.default_rng(0).uniform(1, 1.2, len(xy))[around]
    nearest = around[np.arange(len(spots)), (lengths * jitter).argmin(axis=1)]

    columns = []
    for name, column in groupings.items():
        codes = pd.factorize(column[np.r_[spots, nearest]])[0].reshape(2, -1)
        if codes.max() < len(spots) / 20 and (codes[0] != codes[1]).mean() > 0.15:
            columns.append(name)
    # Spots of one section keep their distance, so with sections in consecutive rows, a spot's
    # nearest neighbour is on the other side of the seam more often than chance allows.
    shares = np.linspace(0.05, 0.95, 37)
    seams = shares[:, None] * len(xy)
    excess = ((spots < seams) != (nearest < seams)).mean(axis=1) - 2 * shares * (1 - shares)
    # Rows that are sorted by a column can do that too, but then spots across the seam are no nearer than others.
    across = (around < (seam := seams[excess.argmax()])) != (spots[:, None] < seam)
    near, own = (
        np.where(side, lengths, np.inf).min(axis=1)[across.any(axis=1) & ~across.all(axis=1)]
        for side in (across, ~across)
    )
    if columns or (
        excess.max() > 0.03 + 3 / np.sqrt(len(spots))
        and (near < 0.85 * own).sum() > 1.5 * (own < 0.85 * near).sum() + len(near) / 10
    ):
        way = f"library_key={columns[0]!r}" if columns else "library_key"
        units = ", or give the third coordinate in the units of the other two" if xy.shape[1] == 3 else ""
        warnings.warn(
            "Several sections seem to lie on top of each other, so that spots of different sections count as "
            f"neighbours. Name the `.obs` column that tells them apart, with `{way}`{units}.",
            stacklevel=2,
        )
