"""SPARK-X (Zhu, Sun and Zhou 2021)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hkc._data import logg
from hkc._data.read.expression import expression_of
from hkc._data.read.positions import coordinates
from hkc._data.read.slots import check_anndata, outside_tissue, write_slot
from hkc.core.expression.sparkx import adjusted, sparkx_pvalues
from hkc.core.expression.values import read_counts

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData


def sparkx(
    adata: AnnData, *, layer: str | None = None, spatial_key: str | Sequence[str] = "spatial", copy: bool = False
) -> AnnData | None:
    """Test each gene of one section for dependence on position, in time linear in the counts.

    Parameters
    ----------
    adata
        Counts and positions.
    layer
        Where the counts are, if not in ``X``.
    spatial_key
        Key of the positions in ``.obsm``, or their columns in ``.obs``.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Sets ``.var["sparkx_pvalue"]`` and ``.var["sparkx_pvalue_adj"]`` (Benjamini-Yekutieli).
    Constant genes get NaN.
    """
    check_anndata(adata)
    start = logg.info("running SPARK-X")
    rows = np.flatnonzero(~outside_tissue(adata))
    xy = coordinates(adata, spatial_key, rows)
    pvalues = sparkx_pvalues(read_counts(expression_of(adata, layer, rows), "SPARK-X"), xy)
    adata = write_slot(adata, "var", {"sparkx_pvalue": pvalues, "sparkx_pvalue_adj": adjusted(pvalues)}, copy=copy)
    logg.info("    finished", time=start, deep="added `.var['sparkx_pvalue']`")
    return adata if copy else None
