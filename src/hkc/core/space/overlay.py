"""Notice sections that share their coordinates."""

from __future__ import annotations

import re
import warnings
from typing import TYPE_CHECKING

import numpy as np

from hkc.core.compute.arrays import is_lazy
from hkc.core.space.graph import centred_within

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping

    from hkc._types import Array
    from hkc.core.space.graph import Points

_SECTION_NAME = re.compile("batch|sample|section|librar|slide|slice|donor|patient|dataset|replicate", re.IGNORECASE)


def _are_strangers(points: Points, pairs: Array, codes: Array) -> bool:
    """Whether neighbours resemble each other only within a group, and the groups are no cell types.

    Types differ in their means, and lie in any order. Images do one of these at most.
    """
    if is_lazy(points.values):
        return False
    values, same = points.values[pairs.reshape(-1, 1), points.columns[0][:10]], codes[0] == codes[1]
    own = centred_within(values, codes.ravel())
    products, variance = np.einsum("ij,ij->i", *own.reshape(2, len(same), -1)), own.var(axis=0).sum()
    if same.sum() < 30 or products[same].mean() <= 4 * products[same].std() / same.sum() ** 0.5:
        return False
    in_order = np.count_nonzero(np.diff(codes[0, pairs[0].argsort()])) < 2 * (codes.max() + 1)
    alike = variance > (0.1 if in_order else 0.9) * values.var(axis=0).sum()
    return bool(alike and products[~same].mean() < products[same].mean() / 4)


def warn_if_overlaid(points: Points, xy: Array, groupings: Callable[[Array], Mapping[str, Array]]) -> None:
    """Warn if several sections seem to lie on top of each other. `groupings` gives the spots' codes in any column."""
    graph = points.graph
    spots = np.flatnonzero(np.diff(graph.indptr))
    spots = spots[:: 1 + len(spots) // 2000]
    if len(spots) < 50:
        return
    # Each row holds a spot's neighbours, the last repeated to fill it.
    around = graph.indices[np.minimum(graph.indptr[spots, None] + np.arange(24), graph.indptr[spots + 1, None] - 1)]
    lengths = np.linalg.norm(xy[around] - xy[spots, None], axis=2)
    # On a lattice, the first of equally near neighbours would be the one in the earliest row.
    jitter = np.random.default_rng(0).uniform(1, 1.2, len(xy))[around]
    nearest = around[np.arange(len(spots)), (lengths * jitter).argmin(axis=1)]

    # Among many images, few spots have their nearest neighbour in their own, so further ones count too.
    pairs, columns = np.hstack([[spots, nearest], [spots.repeat(6), around[:, :6].ravel()]]), []
    for name, codes in groupings(pairs.ravel()).items():
        codes = codes.reshape(2, -1)
        mixed = (
            codes.min() >= 0 and codes.max() < len(spots) / 10 and (codes[0] != codes[1])[: len(spots)].mean() > 0.15
        )
        if mixed and (_SECTION_NAME.search(name) or _are_strangers(points, pairs, codes)):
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
