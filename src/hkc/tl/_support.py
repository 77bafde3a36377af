"""How often each split comes back when the spots are resampled."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hkc._checks import check_integer, resolve_seed
from hkc._data import logg, store
from hkc._data.read.input import read_again
from hkc._data.read.slots import target_of
from hkc._data.settings import scanpy_threads
from hkc._pipeline.cache import SharedEmbedding
from hkc._pipeline.clustering import resample_splits

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._types import Seed


def split_support(
    adata: AnnData,
    key: str = "hkc",
    *,
    n_resamples: int = 20,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Estimate each split's stability by subsampling, from 0 to 1. The dendrogram then shows it.

    H-KC is run again on random 80% of the spots (of at most 50,000, in contiguous blobs). A split scores
    by its best match in the new tree: the smaller of its two sides' Jaccard overlaps with
    the sides of a new split. Its support is the mean score. Genes and components stay fixed.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`, and the data that it was made from.
    key
        Where the result is.
    n_resamples
        Number of runs.
    random_state, n_jobs, copy
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    Adds ``support`` to ``.uns[key]``; read it with :func:`hkc.get.tree`.
    """
    result = store.read(adata, key)
    n_resamples, rng = (
        check_integer("n_resamples", n_resamples, 1, 1000),
        np.random.default_rng(resolve_seed(random_state)),
    )
    start = logg.info("resampling")
    input = read_again(adata, result, np.flatnonzero(result.leaves >= 0))
    with scanpy_threads(n_jobs):
        result = replace(
            result,
            support=resample_splits(SharedEmbedding(input, result.params).cache_with(adata), result, n_resamples, rng),
        )
    adata = target_of(adata, copy=copy)
    store.update(adata, key, result)
    logg.info("    finished", time=start, deep=f"added the support to `.uns[{key!r}]`")
    return adata if copy else None
