"""The WL step alone."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hkc._checks import MAX_HOPS, check_integer
from hkc._data import logg
from hkc._data.read.input import Slots, chosen_rows, read_input
from hkc._data.read.slots import check_anndata, write_slot
from hkc._data.settings import scanpy_threads
from hkc._data.store import check_key
from hkc._pipeline.clustering import wl_levels_of
from hkc.core.clustering.model import Request
from hkc.core.expression.recipe import Recipe
from hkc.core.methods import choose_method

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._types import Array, Seed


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
        Key of the embedding in ``.obsm``. By default, `n_pcs` (15) z-scored components of the
        normalised spatial genes.

    Returns
    -------
    Sets ``.obsm[key_added]`` to the embedding after 0 to `n_hops` steps, side by side, with
    NaN for left-out spots. With `copy`, returns a new AnnData instead.
    """
    check_anndata(adata)
    check_key(key_added)
    n_hops = check_integer("n_hops", n_hops, 0, MAX_HOPS)
    start = logg.info("computing the WL embedding")
    rows = chosen_rows(adata, mask_obs)
    options = choose_method(Request(kernel="spheres", n_hops=n_hops, random_state=random_state), len(rows))
    input = read_input(
        adata, Slots(layer, use_rep, spatial_key, connectivity_key, library_key), rows, spatial=n_hops > 0
    )
    with scanpy_threads(n_jobs):
        embedding = wl_levels_of(input, Recipe(options.components, n_pcs=n_pcs), options)
    adata = write_slot(adata, "obsm", {key_added: embedding}, copy=copy)
    logg.info("    finished", time=start, deep=f"added `.obsm[{key_added!r}]`")
    return adata if copy else None
