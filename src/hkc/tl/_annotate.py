"""Name regions."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hkc._data import store
from hkc._data.annotation.report_file import apply_file
from hkc._data.read.slots import target_of
from hkc._data.result.levels import name_regions, with_palette
from hkc._data.result.regions import leaves_of

if TYPE_CHECKING:
    from anndata import AnnData


def annotate(
    adata: AnnData,
    names: Mapping[Any, str] | str | Path,
    key: str = "hkc",
    *,
    palette: Mapping[str, Any] | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Name leaves or whole branches. Plots then use the names.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`.
    names
        From a region to a name. A region is a leaf's label (``"3"``), the branch that a split divides
        (``"split 14"``), one of its sides (``"split 14 left"``), an earlier name, or a tuple of these.
        ``hkc.get.tree(adata, finest=True)`` lists them, also below the reported level. Several may share a
        name, and a smaller branch overrides a larger one. Earlier names stay; ``""`` removes one. Marked
        spots keep their marks. Or the path of a file that :func:`hkc.pl.hkc_report` saved.
    key
        Where the result is.
    palette
        From a name to its colour, for all later plots.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Sets ``.obs[key + "_name"]`` with its colours and Scanpy's dendrogram.
    Leaves without a name keep their label there.

    Examples
    --------
    >>> hkc.tl.annotate(adata, {"split 2": "cancer", "0": "in situ", ("4", "5"): "stroma"})
    """
    if isinstance(names, str | os.PathLike):
        if not Path(names).is_file():
            raise FileNotFoundError(
                f"{str(names)!r} is not a file of names from a report. To take names from a column of `.obs`, pass "
                "it to `hkc.tl.mark`. To name regions, pass a dict such as {'0': 'tumour'}."
            )
        adata = apply_file(adata, store.owner(adata, key), Path(names), copy=copy)
        return adata if copy else None
    result = store.read(adata, key)
    if not isinstance(names, Mapping) or not all(isinstance(name, str) for name in names.values()):
        raise TypeError("`names` must map regions to strings, such as {'0': 'tumour', 'split 2': 'stroma'}.")
    if (own := store.owner(adata, key)) != key:  # the regions are the names
        by_size = sorted(names, key=lambda region: -len(leaves_of(result, region)))
        names = {result.labels[leaf]: names[region] for region in by_size for leaf in leaves_of(result, region)}
        result = store.read(adata, own)
    annotation = with_palette(replace(result, annotation=name_regions(result, names)), palette or {})
    store.write_names(adata := target_of(adata, copy=copy), own, result, annotation)
    return adata if copy else None


def sync(adata: AnnData, key: str = "hkc") -> None:
    """Make Scanpy's copy of the tree fit again after subsetting, renaming or reordering.

    The functions of hkc follow such changes by themselves. ``sc.pl.dendrogram`` and
    ``dendrogram=True`` do not. This puts the categories back in the tree's order, and stores
    the tree of those that are left.
    """
    store.write(adata, key := store.owner(adata, key), store.read(adata, key))
