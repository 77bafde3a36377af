"""Another level of the tree."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hkc._data import logg, store
from hkc._data.display.palettes import with_clear_borders
from hkc._data.read.slots import target_of
from hkc._data.result.levels import check_level, cut_result

if TYPE_CHECKING:
    from collections.abc import Collection

    from anndata import AnnData


def cut(
    adata: AnnData,
    n_clusters: int,
    *,
    key: str = "hkc",
    key_added: str | None = None,
    splits: Collection[int] | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Cut the dendrogram at another number of regions, coarser or finer, with no refit.

    The cut is a result in its own right, so plots take it as `key`. A joined region has the colour of its largest
    leaf and the label that its leaves share. A divided one passes on its label and shades of its colour.
    Confidences stay as they are, and :func:`rank_splits` adds the markers of further splits.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`.
    n_clusters
        Number of regions, at most the leaves of the whole stored tree: 20 or more after a default run.
    key
        Where that result is.
    key_added
        Where to store the cut; by default ``f"{key}_{n_clusters}"``.
    splits
        The numbers of the ``n_clusters - 1`` splits to make, if not the first. They open some
        branches further than others, and ``hkc.get.tree(adata, finest=True)`` lists them.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Sets the same entries as :func:`hkc.tl.hkc`, under `key_added`.

    See Also
    --------
    subcluster, hkc.pl.hkc_evidence

    Examples
    --------
    >>> hkc.tl.cut(adata, 12)
    >>> hkc.pl.hkc_spatial(adata, "hkc_12")
    """
    result = store.read(adata, key)
    k = check_level(result, n_clusters, splits)
    key_added = f"{key}_{k}" if key_added is None else key_added
    store.check_key(key_added)
    if key_added in (key, store.owner(adata, key)):
        raise ValueError(f"The cut would replace the full tree in {key!r}. Choose another `key_added`.")
    coarse = with_clear_borders(adata, cut_result(result, k, key, splits), result.colours)
    adata = target_of(adata, copy=copy)
    store.overwrite(adata, key_added, coarse)
    logg.info(f"added `.obs[{key_added!r}]`, with {k} regions")
    return adata if copy else None
