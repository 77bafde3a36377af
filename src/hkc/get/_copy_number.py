"""Inferred copy number as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hkc._checks import check_choice
from hkc._data import store
from hkc._data.measures.copy_number import stored_counts
from hkc._data.measures.patches import region_or_patch
from hkc._data.read.spatialdata import plain_table
from hkc._data.result.regions import parts_of
from hkc._data.settings import scanpy_threads

if TYPE_CHECKING:
    from anndata import AnnData


def copy_number(
    adata: AnnData, key: str = "hkc", *, regions: Any = None, sample: str | None = None, table_key: str | None = None
) -> pd.DataFrame:
    """Each region's inferred copy number, as log₂ against the reference of :func:`hkc.tl.malignancy`.

    It is the weighted mean of the log fold changes of 101 genes along the chromosome. So it is relative, and
    regulation shows in it too. :func:`clones` tests whether two regions differ.

    Parameters
    ----------
    key
        Where the result is, or any categorical column of ``.obs``.
    regions
        A list of regions, as :func:`hkc.tl.differential_expression` takes them; by default each label, or else each
        numbered region.
    sample
        The one patient to give. By default, the mean over the samples that have the region.

    Returns
    -------
    One row a gene, in their order along the genome, and one column a region; NaN for one with fewer than five spots.
    """
    result = store.read_regions(adata := plain_table(adata, table_key), key, names=True)
    titles, _, codes = result.titled
    if regions is None:
        masks = {title: codes == code for code, title in enumerate(titles)}
    else:
        wanted = regions if isinstance(regions, list | pd.Index | np.ndarray) else [regions]
        masks = {",".join(parts_of(region)): region_or_patch(adata, key, result, region) for region in wanted}
    with scanpy_threads(None):
        data, found = stored_counts(adata, key, result)
        profiles, sizes = data.profiles(list(masks.values()), found.reference)
    if sample is not None:
        check_choice("sample", str(sample), list(data.samples.table.index))
        sizes[data.samples.table.index != str(sample)] = 0
    means = np.ma.masked_array(profiles, np.broadcast_to(sizes[..., None] == 0, profiles.shape)).mean(axis=0)
    return pd.DataFrame(means.filled(np.nan).T, data.counts.names[data.genome.columns], list(masks))


def clones(adata: AnnData, key: str = "hkc", *, table_key: str | None = None) -> pd.DataFrame:
    """For each split within the cancer, how strongly its two sides differ in inferred copy number.

    Gains and losses change neighbouring genes together, and a change of cell state does not. So the statistic is the
    autocorrelation of the sides' log fold changes along the chromosomes, and its null is that of shuffled gene order.
    The profile that both sides share is regressed out, since a side with more stroma has a weaker copy of it.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.malignancy`.
    key
        Where the result is. ``"hkc_name"`` tests the tree of the labels.

    Returns
    -------
    One row for each ``sample`` and ``split`` whose sides are both mostly called cancer. ``n_left`` and ``n_right`` are
    their called spots. A ``z`` above 5 suggests two clones. A low one does not prove that there is only one.

    See Also
    --------
    copy_number, hkc.pl.hkc_copy_number
    """
    result = store.read_tree(adata := plain_table(adata, table_key), key)
    with scanpy_threads(None):
        data, found = stored_counts(adata, key, result)
        return data.clones(result, found)
