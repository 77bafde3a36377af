"""Name regions."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc._data import store
from hkc._data.annotation.steps import Delete, NameRegions, NameSpots, Recolour, Rename, Step, apply
from hkc._data.annotation.viewer.files import apply_file, is_text_of_names
from hkc._data.read.slots import target_of
from hkc._data.read.spatialdata import plain_table
from hkc._data.result.regions import leaves_of, parts_of, spots_of

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.result.base import Result


def annotate(
    adata: AnnData,
    names: Mapping[Any, str] | str | Path,
    key: str = "hkc",
    *,
    palette: Mapping[str, Any] | None = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Annotate regions or whole branches of the tree with labels. Plots then show the labels.

    Parameters
    ----------
    adata
        An AnnData or a SpatialData that holds a result of :func:`hkc.tl.hkc`.
    names
        From a region to a label. A region is a leaf's number (``"3"``), the branch that a split divides
        (``"split 14"``), one of its sides (``"split 14 left"``), an earlier label, or a tuple of these.
        ``hkc.get.tree(adata, finest=True)`` lists them, also below the reported level. Several may share a label.

        A smaller branch overrides a larger one. If you call a branch ``"cancer"``, and its two sides ``"invasive"``
        and ``"in situ"``, then ``"cancer"`` becomes the parent of both. Earlier labels stay, and one that is renamed
        keeps its children. ``""`` removes a label, but marked spots keep their marks; see :func:`delete_names`.

        Or the path of a file that the viewer saved, or the text that it offers. A person's later download takes the
        place of their earlier one, and a file of another section is refused.
    key
        Where the result is. With the column of labels, the regions are the labels and their branches.
    palette
        From a label to its colour, for all later plots.
    table_key, copy
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    Sets ``.obs[key + "_name"]`` with its colours and Scanpy's dendrogram.
    Regions without a label keep their number there.

    See Also
    --------
    mark, nest, spread, suggest_names

    Examples
    --------
    >>> hkc.tl.annotate(adata, {"split 2": "cancer", "0": "in situ", ("4", "5"): "stroma"})
    """
    adata = plain_table(adata, table_key)
    if isinstance(names, str | os.PathLike):
        if not is_text_of_names(names) and not Path(names).is_file():
            raise FileNotFoundError(
                f"{str(names)!r} is not a file of labels from a report. To take labels from a column of `.obs`, pass "
                "it to `hkc.tl.mark`. To name regions, pass a dict such as {'0': 'tumour'}."
            )
        adata = apply_file(adata, store.owner(adata, key), names, copy=copy)
        return adata if copy else None
    result = store.read(adata, key)
    if not isinstance(names, Mapping) or not all(isinstance(name, str) for name in names.values()):
        raise TypeError("`names` must map regions to strings, such as {'0': 'tumour', 'split 2': 'stroma'}.")
    steps: list[Step] = [NameRegions(names)]
    if (own := store.owner(adata, key)) != key:
        named, result = result, store.read(adata, own)
        steps = _among_names(named, result, names)
    result = apply(result, *steps)
    if unknown := [name for name in palette or () if name not in result.annotation.names]:
        raise KeyError(f"`palette` has {unknown}, and the labels are {list(result.annotation.names)}.")
    store.update(adata := target_of(adata, copy=copy), own, apply(result, Recolour(palette or {})))
    return adata if copy else None


def _among_names(named: Result, result: Result, names: Mapping[Any, str]) -> list[Step]:
    """The steps for regions of `named`, whose leaves are the titles of `result`."""
    known, new = result.annotation.names, dict[str, str]()
    for region in sorted(names, key=lambda region: -np.count_nonzero(spots_of(named, region))):
        for part in parts_of(region):
            titles = [part] if part in known else [named.labels[leaf] for leaf in leaves_of(named, part)]
            new |= dict.fromkeys(titles, names[region])
    # A label stands for the spots of its leaf that have no name.
    unnamed = [(name, spots_of(named, title)) for title, name in new.items() if title not in known]
    return [
        Delete([title for title, name in new.items() if title in known and not name], marks=False),
        Rename({title: name for title, name in new.items() if name}),
        NameSpots(unnamed),
    ]


def sync(adata: AnnData, key: str = "hkc") -> None:
    """Make Scanpy's copy of the tree fit again after subsetting, renaming or reordering.

    The functions of hkc follow such changes by themselves. ``sc.pl.dendrogram`` and
    ``dendrogram=True`` do not. This puts the labels back in the tree's order, stores
    the tree of those that are left, and brings the names' levels up to date.
    """
    store.write(adata, key := store.owner(adata, key), store.read(adata, key))
