"""Name every spot from a few."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from hkc._data import logg, store
from hkc._data.annotation.steps import Adopt, apply
from hkc._data.read.expression import stored_source
from hkc._data.read.gene_lists import check_lists, gene_columns
from hkc._data.read.input import read_again
from hkc._data.read.slots import check_writable, target_of
from hkc._data.read.spatialdata import plain_table
from hkc._data.settings import scanpy_threads
from hkc._pipeline.gene_lists import with_markers
from hkc._pipeline.kept import spreader_for
from hkc._pipeline.spread import Lesson, rows_to_name
from hkc.core.expression.logged import Logged

if TYPE_CHECKING:
    from collections.abc import Iterable, Mapping

    import pandas as pd
    from anndata import AnnData

    from hkc._data.result.base import Result

#: A warning is given if this share of the spots resembles no name, or of the result's genes is gone.
_MUCH_TISSUE, _MANY_GENES = 0.1, 0.25


def spread(
    adata: AnnData,
    key: str = "hkc",
    *,
    markers: Mapping[str, str | Iterable[str]] | None = None,
    gene_symbols: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Name every spot from the marks, and more weakly from named branches, marker genes and carried names.

    A spot takes the name of the marked tissue that it resembles, and more so of that which is near.
    Marks in one section of a study name the other sections too. A mark with a parent's name is refined to one of
    its children. The output of an earlier call counts for nothing, so mark what is wrong and call it again.
    That is quick: the embedding is kept in memory while the data stay the same.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc` or :func:`transfer`, the data that it was made from, and two
        names or more.
    key
        Where the result is.
    markers
        From a name to its genes. Every name gets some spots, so list only what the section holds. A parent's
        genes count for its children. The lists stay in force in later calls, until others are passed, or ``{}``.
    gene_symbols
        Column of ``.var`` in which to look them up.
    table_key, n_jobs, copy
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    Sets ``.obs[key + "_name"]``, and ``.obs[key + "_name_confidence"]``: the chance that the name is right.
    Where it is low is where the next stroke helps most. Each level of nested names has its own, such as
    ``.obs[key + "_name_level_1_confidence"]``.

    Examples
    --------
    >>> hkc.tl.spread(adata, markers={"cancer": ["ERBB2", "KRT19"], "fat": ["FABP4", "ADIPOQ"]})
    """
    table = plain_table(adata, table_key)
    result = store.read(table, key := store.owner(table, key))
    check_writable(table, copy=copy)
    seen = store.fingerprint(table, key)
    annotation, rows, sets = result.annotation, rows_to_name(result), {}
    if markers is None:
        Lesson.of(annotation, rows)  # refuses too few names before any work
    else:
        logged = Logged.of(stored_source(table, result), rows)
        if not isinstance(markers, dict) or markers:
            check_lists(markers)
            sets = dict(zip(map(str, markers), gene_columns(table, logged.names, markers, gene_symbols), strict=True))
        if bare := [name for name, genes in sets.items() if not len(genes) or not name]:
            raise ValueError(f"No marker of {bare} is among the genes. Give others, or drop that name and mark it.")
    start = logg.info("spreading names")
    input = read_again(table, result, rows)
    _warn_of_lost_genes(input.source.names, result)
    with scanpy_threads(n_jobs):
        spreader = spreader_for(table, input, result)
        annotation, strange = spreader(annotation if markers is None else with_markers(result, logged, sets, spreader))
    if store.fingerprint(table, key) != seen:  # a viewer, on another thread, has had a stroke in the meantime
        return spread(table, key, markers=markers, gene_symbols=gene_symbols, n_jobs=n_jobs, copy=copy)
    if strange > _MUCH_TISSUE:
        logg.warning(
            f"{strange:.0%} of the spots resemble no marked tissue, so their names are guesses. Mark some spots where "
            f"`.obs['{key}_name_confidence']` is lowest."
        )
    store.update(table := target_of(table, copy=copy), key, apply(result, Adopt(annotation)))
    logg.info("    finished", time=start, deep=f"updated `.obs['{key}_name']` and `.obs['{key}_name_confidence']`")
    return table if copy else None


def _warn_of_lost_genes(genes: pd.Index, result: Result) -> None:
    used = result.genes.get("used", np.empty(0))
    # Renamed genes are all gone by name, and none in fact.
    if (gone := len(used) - min(genes.isin(used).sum() or len(genes), len(used))) > _MANY_GENES * len(used):
        warnings.warn(
            f"{gone} of the {len(used)} genes that the regions were found in are gone, so the names may be worse. "
            "Call `spread` on the AnnData with all genes.",
            stacklevel=3,
        )
