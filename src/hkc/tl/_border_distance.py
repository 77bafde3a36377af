"""Distances to the border of a region."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hkc._data import logg, store
from hkc._data.measures.margins import border_distances
from hkc._data.read.slots import target_of
from hkc._data.result.regions import parts_of
from hkc._data.settings import scanpy_threads

if TYPE_CHECKING:
    from anndata import AnnData


def border_distance(adata: AnnData, region: Any, key: str = "hkc", *, copy: bool = False) -> AnnData | None:
    """Give each spot its signed Euclidean distance to the border between a region and the other regions.

    The edge of the tissue is no border. Distances stay within a library, and within a piece of tissue.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`.
    region
        A label, a region's number, a branch such as ``"split 2"``, or a tuple of these.
    key
        Where the result is.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Sets ``.obs[key + "_distance"]``, in the unit of the positions and negative inside. It is NaN for
    spots without a label, and in a piece of tissue that has no such border. A later call that changes the region warns
    that it is out of date. For µm, see :func:`margin`.
    """
    result = store.read_regions(adata, key, names=True)
    with scanpy_threads(None):
        distances = border_distances(adata, result, region, np.flatnonzero(result.leaves >= 0))
    measure = store.Measure(distances, regions := [parts_of(region)], store.basis_of(result, regions))
    store.write_measure(adata := target_of(adata, copy=copy), key, "distance", measure)
    logg.info(f"added `.obs['{key}_distance']`")
    return adata if copy else None
