"""Distances to the border of a region."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hkc._data import logg, store
from hkc._data.display.sections import places_of
from hkc._data.read.slots import write_slot
from hkc._data.result.regions import spots_of
from hkc._data.settings import scanpy_threads
from hkc.core.space.graph import members
from hkc.core.space.outlines import signed_distances

if TYPE_CHECKING:
    from anndata import AnnData


def border_distance(adata: AnnData, region: Any, key: str = "hkc", *, copy: bool = False) -> AnnData | None:
    """Give each spot its signed distance to the border between a region and the other regions.

    The edge of the tissue is no border. Distances stay within a library, and within a piece of tissue.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`.
    region
        A label, a name, a branch such as ``"split 2"``, or a tuple of these.
    key
        Where the result is.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Sets ``.obs[key + "_distance"]``, in the unit of the positions and negative inside. It is NaN for
    spots without a label, and in a piece that has no such border.
    """
    result = store.read(adata, key)
    inside, rows = spots_of(result, region), np.flatnonzero(result.leaves >= 0)
    places, distances = places_of(adata, result, rows), np.full(len(result.leaves), np.nan)
    with scanpy_threads(None):
        for own in members(places.libraries.codes):
            distances[rows[own]] = signed_distances(np.asarray(places.xy)[own], inside[rows[own]])
    if np.isnan(distances).all():
        raise ValueError(f"{region!r} has no border with another region in any library. Choose another `region`.")
    adata = write_slot(adata, "obs", {f"{key}_distance": distances}, copy=copy)
    logg.info(f"added `.obs['{key}_distance']`")
    return adata if copy else None
