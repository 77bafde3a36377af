"""Name every spot from a few."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hkc._data import logg, store
from hkc._data.annotation.steps import Adopt, apply
from hkc._data.read.expression import check_lists, gene_columns, stored_source
from hkc._data.read.input import read_again
from hkc._data.read.slots import check_writable, library_mask, target_of
from hkc._data.read.spatialdata import plain_table
from hkc._data.settings import scanpy_threads
from hkc._pipeline.cache import SharedEmbedding
from hkc._pipeline.propagation import check_classes, classes_of, propagate, rows_to_label, with_markers
from hkc.core.expression.logged import Logged

if TYPE_CHECKING:
    from collections.abc import Iterable, Mapping, Sequence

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
    library_id: str | Sequence[str] | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Label every spot by label propagation from the marks, and from weak labels.

    Weak labels come from named branches, marker genes and :func:`transfer`. Kernel ridge regression carries the
    evidence to similar and nearby tissue, and an LDA then moves each border to where the tissue changes.

    Marks also teach the other sections of a study, and count for less there. Weak labels act only in their own.
    A mark with a parent's label is refined to one of its children. The output of an earlier call counts for nothing,
    so mark what is wrong and call it again. That is quick, since the embedding of :func:`hkc.tl.hkc` is cached.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc` or :func:`transfer`, the data that it was made from, and two
        labels or more.
    key
        Where the result is.
    markers
        From a label to its genes, which are scored against control genes as in :func:`scanpy.tl.score_genes`. A
        label whose genes are absent gets no tissue. A parent's genes count for its children. The lists stay in force
        in later calls, until others are passed, or ``{}``.
    gene_symbols
        Column of ``.var`` in which to look them up.
    library_id
        Label only these sections anew, and leave the others exactly as they are.
    table_key, n_jobs, copy
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    Sets ``.obs[key + "_name"]``, and ``.obs[key + "_name_confidence"]``: the probability that the label is right.
    Where it is low is where the next stroke helps most. Each level of nested labels has its own, such as
    ``.obs[key + "_name_level_1_confidence"]``. A spot that a model or the markers matched to nothing stays
    unlabelled until a mark resembles it.

    See Also
    --------
    mark, annotate, transfer

    Examples
    --------
    >>> hkc.tl.spread(adata, markers={"cancer": ["ERBB2", "KRT19"], "fat": ["FABP4", "ADIPOQ"]})
    """
    table = plain_table(adata, table_key)
    result = store.read(table, key := store.owner(table, key))
    check_writable(table, copy=copy)
    seen, rows, sets = store.fingerprint(table, key), rows_to_label(result), {}
    if markers is None:
        check_classes(result)
    else:
        logged = Logged.of(stored_source(table, result), rows)
        if not isinstance(markers, dict) or markers:
            check_lists(markers)
            sets = dict(zip(map(str, markers), gene_columns(table, logged.names, markers, gene_symbols), strict=True))
        if bare := [name for name, genes in sets.items() if not len(genes) or not name]:
            raise ValueError(f"No marker of {bare} is among the genes. Give others, or drop that label and mark it.")
    start = logg.info("propagating labels")
    input = read_again(table, result, rows)
    where = None if library_id is None else library_mask(table, input.slots.library_key, library_id)
    _warn_of_lost_genes(input.source.names, result)
    with scanpy_threads(n_jobs):
        embedding = SharedEmbedding(input, result.params).cache_with(table)
        if markers is not None:
            result = replace(result, annotation=with_markers(result, logged, sets, embedding, where))
            if len(sets) < 2 or not classes_of(result):
                check_classes(result)
        annotation, guessed = propagate(result, embedding, where)
    if store.fingerprint(table, key) != seen:  # a viewer, on another thread, has had a stroke in the meantime
        return spread(
            table, key, markers=markers, gene_symbols=gene_symbols, library_id=library_id, n_jobs=n_jobs, copy=copy
        )
    if guessed > _MUCH_TISSUE:
        logg.warning(
            f"{guessed:.0%} of the spots resemble no marked tissue, so their labels are guesses. Mark some spots where "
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
            f"{gone} of the {len(used)} genes that the regions were found in are gone, so the labels may be worse. "
            "Call `spread` on the AnnData with all genes.",
            stacklevel=3,
        )
