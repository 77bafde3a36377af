"""Keep the colours of new regions apart from those of the regions that they touch."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import cKDTree

from hkc._data.annotation.base import cross_table
from hkc._data.display.colours import parted
from hkc._data.display.sections import places_of

if TYPE_CHECKING:
    from collections.abc import Collection

    from anndata import AnnData

    from hkc._data.result.base import Result

_SPOTS = 20_000


def with_clear_borders(adata: AnnData, result: Result, kept: Collection[str]) -> Result:
    """Colours among `kept` stay. So do all, if the AnnData has lost its positions."""
    new = [leaf for leaf, colour in enumerate(result.colours) if colour not in kept]
    rows = np.flatnonzero(result.leaves >= 0)
    if not new or len(rows := rows[:: 1 + len(rows) // _SPOTS]) < 7:
        return result
    try:
        places = places_of(adata, result, rows)
    except (KeyError, ValueError):
        return result
    xy, leaves, k = np.asarray(places.xy), result.leaves[rows], result.tree.n_leaves
    xy = np.c_[xy, places.libraries.codes * 2 * np.ptp(xy, axis=0).max()]
    table = cross_table(leaves.repeat(7), k, leaves[cKDTree(xy).query(xy, 7)[1]].ravel(), k)
    return replace(result, colours=parted(result.colours, table + table.T > 0, new))
