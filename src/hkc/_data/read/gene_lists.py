"""Find the genes of the user's lists."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hkc._data import logg
from hkc._data.read.expression import symbols_of

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData

    from hkc._types import Array


def check_lists(markers: Any) -> None:
    """Raise unless `markers` maps names to genes."""
    if not isinstance(markers, Mapping) or not markers:
        raise TypeError("`markers` must map names to genes, such as {'tumour': ['ERBB2', 'KRT19']}.")


def gene_columns(adata: AnnData, genes: pd.Index, markers: Mapping[Any, Any], gene_symbols: str | None) -> list[Array]:
    """For each list, its places among `genes`, in any letter case. Those that are missing are logged."""
    symbols = pd.Index(symbols_of(adata, genes, gene_symbols)).astype(str)
    sets = [_columns(symbols, [own] if isinstance(own, str) else list(own), name) for name, own in markers.items()]
    if not any(map(len, sets)):
        raise ValueError(
            f"No marker is among the genes, which are named as {list(symbols[:3])}. Name a column with `gene_symbols`."
        )
    return sets


def _columns(symbols: pd.Index, genes: list[str], name: str) -> Array:
    lowered = symbols.str.lower()
    found = [np.flatnonzero(symbols == gene if gene in symbols else lowered == str(gene).lower()) for gene in genes]
    if missing := [gene for gene, columns in zip(genes, found, strict=True) if not len(columns)]:
        logg.warning(f"the genes {missing} of {name!r} are not in the data")
    return np.unique(np.concatenate([np.empty(0, int), *found]))


def is_mito_or_ribo(symbols: Iterable[object]) -> Array:
    """The mask of the mitochondrial and ribosomal genes, which top many lists and name no tissue."""
    pattern = re.compile(r"mt[-_.].+|m?rp[ls]\d+[a-z]?\d?|rplp\d|rpsa", re.IGNORECASE)
    return np.array([pattern.fullmatch(str(symbol)) is not None for symbol in symbols])
