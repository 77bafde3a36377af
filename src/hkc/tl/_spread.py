"""Name every spot from a few."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hkc._data import logg, store
from hkc._data.annotation.steps import Adopt, apply
from hkc._data.read.input import read_again
from hkc._data.read.slots import check_writable, target_of
from hkc._data.read.spatialdata import plain_table
from hkc._data.settings import scanpy_threads
from hkc._pipeline.spread import Spreader, names_to_spread, rows_to_name

if TYPE_CHECKING:
    from anndata import AnnData


def spread(
    adata: AnnData, key: str = "hkc", *, table_key: str | None = None, n_jobs: int | None = None, copy: bool = False
) -> AnnData | None:
    """Name every spot from the marks and the named branches.

    A spot takes the name of the marked tissue that it resembles, and more so of that which is near.
    Marks in one section of a study name the other sections too. A named branch counts as weak marks.
    The output of an earlier call counts for nothing, so mark what is wrong and call it again.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`, the data that it was made from, and two names or more from
        :func:`mark` or :func:`annotate`.
    key
        Where the result is.
    table_key, n_jobs, copy
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    Sets ``.obs[key + "_name"]``, and ``.obs[key + "_name_confidence"]``: the lead of a spot's name over
    the next best, from 0 to 1. Where it is low is where the next stroke helps most.
    """
    table = plain_table(adata, table_key)
    result = store.read(table, key := store.owner(table, key))
    check_writable(table, copy=copy)
    codes = names_to_spread(result.annotation, rows := rows_to_name(result))
    start = logg.info(f"spreading {len(codes)} names")
    with scanpy_threads(n_jobs):
        annotation = Spreader.prepare(read_again(table, result, rows), result)(result.annotation)
    store.update(table := target_of(table, copy=copy), key, apply(result, Adopt(annotation)))
    logg.info("    finished", time=start, deep=f"updated `.obs['{key}_name']` and `.obs['{key}_name_confidence']`")
    return table if copy else None
