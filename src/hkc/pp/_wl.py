"""The WL step alone."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scanpy import logging as logg

from .._checks import MAX_HOPS, check_integer, resolve_seed
from .._settings import scanpy_threads
from .._slots import check_anndata, target_of
from .._store import check_key
from ..core import wl
from ._prepare import chosen_rows, lay_out, make_attributes, source_of
from ._recipe import Recipe

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from .._types import Array, Seed


def wl_embedding(
    adata: AnnData,
    *,
    n_hops: int = 7,
    use_rep: str | None = None,
    layer: str | None = None,
    n_pcs: int | None = None,
    spatial_key: str | Sequence[str] = "spatial",
    connectivity_key: str | None = None,
    library_key: str | None = None,
    mask_obs: str | Array | None = None,
    key_added: str = "X_wl",
    random_state: Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Compute the Weisfeiler-Lehman embedding.

    In each step a spot moves half way to the weighted mean of its neighbours; a spot without
    any keeps its value. A stored graph is used as it is, with its directions and weights.
    The parameters not listed are those of :func:`hkc.tl.hkc`.

    Parameters
    ----------
    n_hops
        Number of steps.
    use_rep
        Key of the attributes in ``.obsm``. By default, `n_pcs` (15) z-scored components of the
        normalised spatial genes.

    Returns
    -------
    Sets ``.obsm[key_added]`` to the attributes after 0 to `n_hops` steps, side by side, with
    NaN for left-out spots. With `copy`, returns a new AnnData instead.
    """
    check_anndata(adata)
    check_key(key_added)
    n_hops, seed = check_integer("n_hops", n_hops, 0, MAX_HOPS), resolve_seed(random_state)
    recipe = Recipe.from_params(locals() | {"kernel": "spheres"})
    start = logg.info("computing the WL embedding")
    rows = chosen_rows(adata, mask_obs)
    source = source_of(adata, rows, recipe)
    with scanpy_threads(n_jobs):
        layout = lay_out(adata, rows, recipe, with_graph=n_hops > 0)
        attributes = np.asarray(
            make_attributes(adata, source, layout, recipe, np.ones(adata.n_vars, bool), seed).values
        )
        embedding = np.full((adata.n_obs, attributes.shape[1] * (n_hops + 1)), np.nan, np.float32)
        embedding[rows] = wl.wl_embedding(attributes, layout.graph, n_hops)
    adata = target_of(adata, copy=copy)
    adata.obsm[key_added] = embedding
    logg.info("    finished", time=start, deep=f"added `.obsm[{key_added!r}]`")
    return adata if copy else None
