"""The user's names."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._data import store
from hkc._data.read.spatialdata import plain_table
from hkc.core.kernels.features import set_sizes

if TYPE_CHECKING:
    from anndata import AnnData


def names(adata: AnnData, key: str = "hkc", *, table_key: str | None = None) -> pd.DataFrame:
    """The labels, one row each, a parent before its children and otherwise in your order.

    The columns are ``parent`` (``""`` for none, as :func:`hkc.tl.nest` takes it), ``level`` (1 is the coarsest),
    ``color``, ``n_obs`` (the spots of the label and of all below it) and ``n_marks`` (those marked with it).
    """
    table = plain_table(adata, table_key)
    annotation = store.read(table, store.owner(table, key), quiet=True).annotation
    known, k = annotation.names, len(annotation.names)
    columns = {
        "parent": np.array([known[name].parent for name in known], object),
        "level": np.array([len(known.lineage(name)) for name in known], int),
        "color": np.array([known[name].colour for name in known], object),
        "n_obs": annotation.covers[:k, :k] @ set_sizes(annotation.shown, k),
        "n_marks": set_sizes(annotation.marks, k),
    }
    return pd.DataFrame(columns, pd.Index(list(known), object, name="name")).loc[known.grouped]
