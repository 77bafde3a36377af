"""Save what was taught."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from hkc._checks import resolve_seed
from hkc._data import logg, store
from hkc._data.read.input import read_labelled, with_symbols
from hkc._data.read.spatialdata import plain_table
from hkc._data.settings import scanpy_threads
from hkc._pipeline.cache import SharedEmbedding
from hkc._pipeline.model import make_model

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._types import Seed


def write_model(
    adata: AnnData,
    path: str | Path,
    key: str = "hkc",
    *,
    library_key: str | None = None,
    gene_symbols: str | None = None,
    table_key: str | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
) -> None:
    """Save a model for label transfer by :func:`hkc.tl.transfer`: the labels, their hierarchy and colours, the tree.

    The file is HDF5, of a few hundred kB. It holds averages over regions, and no spot's counts, position or id.
    With two sections or more, it records how often each label is right in a section that was left out.

    Parameters
    ----------
    adata
        An AnnData or a SpatialData that holds a result, and the data that it was made from.
    path
        The file to write.
    key
        Where the result is.
    library_key
        The column that names the sections, if the result does not know it, as when a reference has been joined
        with a section that was labelled from it.
    gene_symbols
        Save the genes under the names in this column of ``.var``.
    table_key, random_state, n_jobs
        As in :func:`hkc.tl.hkc`.

    Examples
    --------
    >>> hkc.io.write_model(cohort, "breast.h5")
    >>> hkc.tl.transfer(new_patient, "breast.h5")
    """
    table = plain_table(adata, table_key)
    result, seed = store.read(table, store.owner(table, key)), resolve_seed(random_state)
    if library_key is not None:
        result = replace(result, params=result.params | {"library_key": library_key})
    input = with_symbols(table, read_labelled(table, result), gene_symbols)
    with scanpy_threads(n_jobs):
        model = make_model(SharedEmbedding(input, result.params).cache_with(table), result, seed)
    store.write_model_file(model, Path(path).expanduser())
    logg.info(f"wrote {path}: {model.record}")
