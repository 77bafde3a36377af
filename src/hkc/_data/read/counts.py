"""The counts behind a result, for what must sum them."""

from __future__ import annotations

import re
import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._data import logg
from hkc._data.read.expression import stored_source, symbols_of, var_of
from hkc.core.expression.logged import Logged
from hkc.core.expression.values import COUNTS, require_counts
from hkc.core.malignancy.genome import look_up_genes

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.result.base import Result
    from hkc._types import Array

_COUNTS_LAYER = re.compile(r"(raw|umi)?[_ .]?counts?([_ .]?raw)?|raw|umis?", re.IGNORECASE)
_POSITION = ["chromosome", "start", "end"]


def best_expression(adata: AnnData, result: Result, layer: str | None, rows: Array) -> Logged:
    """That of `layer`. Without one, true counts in a layer come before the values that `result` was made from."""
    names = [name for name in adata.layers if layer is None and name and _COUNTS_LAYER.fullmatch(name)]
    logged = None if names and adata.X is None else Logged.of(stored_source(adata, result, layer), rows)
    for name in names if logged is None or logged.values != COUNTS or logged.rebuilt else ():
        if (found := Logged.of(stored_source(adata, result, name), rows)).values == COUNTS and not found.rebuilt:
            logg.info(f"    using the counts in `.layers[{name!r}]`")
            return found
    return logged or Logged.of(stored_source(adata, result, layer), rows)


def read_counts(adata: AnnData, result: Result, layer: str | None, rows: Array, purpose: str) -> Logged:
    """The same if it holds counts. Warns if they are rebuilt from scaled values."""
    logged = best_expression(adata, result, layer, rows)
    require_counts(logged.values, purpose)
    if logged.rebuilt:
        warnings.warn(
            "The counts are rebuilt from scaled values, and are not exact if those were clipped or genes were "
            "dropped. Name the `layer` with the true counts.",
            stacklevel=3,
        )
    return logged


def gene_positions(adata: AnnData, names: pd.Index, gene_symbols: str | None) -> pd.DataFrame:
    """Each gene's ``symbol``, ``chromosome``, ``start`` and ``end``. Those in ``.var`` come before hkc's own."""
    genes = look_up_genes(pd.Index(symbols_of(adata, names, gene_symbols)))
    for var in (var_of(adata, use_raw) for use_raw in (False, True)[: 1 + (adata.raw is not None)]):
        if set(_POSITION) <= set(var.columns) and names.isin(var.index).all():
            own = var[~var.index.duplicated()].reindex(names)[_POSITION].reset_index(drop=True)
            ends = {end: pd.to_numeric(own[end], errors="coerce").astype(np.float64) for end in _POSITION[1:]}
            return genes.assign(chromosome=own["chromosome"].astype(object), **ends)
    return genes
