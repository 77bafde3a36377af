"""Single structures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hkc._checks import check_integer
from hkc._data import logg, store
from hkc._data.display.sections import whole_sections
from hkc._data.measures.patches import number_patches
from hkc._data.read.slots import check_writable, target_of
from hkc._data.read.spatialdata import plain_table
from hkc._data.result.regions import parts_of
from hkc._data.settings import scanpy_threads

if TYPE_CHECKING:
    from anndata import AnnData


def patches(
    adata: AnnData,
    key: str = "hkc",
    *,
    regions: Any = None,
    split: bool = False,
    fill_holes: bool = False,
    min_obs: int = 1,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find single structures, such as follicles or nests of tumour, as connected components of the spatial graph.

    With `split`, a watershed parts those that touch. :func:`hkc.get.patches`, :func:`hkc.io.write_outlines` and
    :func:`hkc.get.pseudobulk` then use these patches.

    Parameters
    ----------
    adata
        An AnnData or a SpatialData that holds a result of :func:`hkc.tl.hkc`.
    key
        Where the result is, or any categorical column of ``.obs``.
    regions
        A list of the regions to look in; by default each label, or else each number. A parent, a branch or a tuple
        counts as one, so that a structure with several layers is one patch.
    split
        Part structures that touch, where the neck between them is thinner than 0.9 of the thinner one.
    fill_holes
        Count what a patch encloses as part of it, unless that is another patch: a lumen, or spots of a region
        that was not asked for.
    min_obs
        Drop the patches of fewer spots.
    table_key, copy
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    Sets ``.obs[key + "_patch"]``, a categorical of numbers that is missing outside all patches.

    Examples
    --------
    >>> hkc.tl.patches(adata, regions=["follicle"], split=True, fill_holes=True, min_obs=20)
    """
    table = plain_table(adata, table_key)
    result, min_obs = store.read_regions(table, key, names=True), check_integer("min_obs", min_obs, 1)
    check_writable(table, copy=copy)
    wanted = (
        None
        if regions is None
        else list(map(parts_of, regions if isinstance(regions, list | pd.Index | np.ndarray) else [regions]))
    )
    basis = store.basis_of(result, wanted)
    with scanpy_threads(None):
        ids = number_patches(whole_sections(table, result), basis, split=split, fill=fill_holes, least=min_obs)
    if not (n := ids.max() + 1):
        raise ValueError(f"No patch has {min_obs} spot(s). Lower `min_obs`, or choose other `regions`.")
    options = {"split": bool(split), "fill_holes": bool(fill_holes), "min_obs": min_obs}
    measure = store.Measure(pd.Categorical.from_codes(ids, list(range(n))), wanted, basis, options)
    store.write_measure(table := target_of(table, copy=copy), key, "patch", measure)
    logg.info(f"added {n} patches to `.obs['{key}_patch']`")
    return table if copy else None
