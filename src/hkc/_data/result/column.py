"""Any categorical column of ``.obs`` as regions, such as Leiden's clusters or a colleague's labels."""

from __future__ import annotations

import re
from itertools import cycle, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from hkc._data import logg
from hkc._data.annotation.base import Annotation, as_names
from hkc._data.display.colours import as_hex, distinct_colours
from hkc._data.read.images import libraries_of
from hkc._data.result.base import Result
from hkc.core.clustering.dendrogram import Dendrogram

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData

#: More categories than this are ids, and no regions.
MAX_REGIONS = 20_000
_SAMPLE_COLUMN = re.compile(
    r"(library|sample|section|slice|slide|patient|donor|batch|core|image|roi)([_. ]?(id|name))?|orig.ident", re.I
)


def column_result(adata: AnnData, key: str, params: dict[str, Any], sample_key: str | None) -> Result:
    """One leaf a category, in a tree that means nothing. `params` say where the expression and the positions are."""
    column = adata.obs[key]
    if (column.dtype.kind == "f" and (column.dropna() % 1 != 0).any()) or column.nunique() > MAX_REGIONS:
        raise ValueError(f"`.obs[{key!r}]` holds numbers or ids, and no regions. Pass a categorical column as `key`.")
    labels = as_names(column, {"", "nan"})
    if not (k := len(labels.categories)):
        raise ValueError(f"`.obs[{key!r}]` has no labels. Pass another column as `key`.")
    nodes, splits = [tuple(range(k))], []
    for node in nodes:
        if middle := len(node) // 2:
            splits.append((node[:middle], node[middle:]))
            nodes += splits[-1]
    return Result(
        tree=Dendrogram(tuple(splits), tuple(1 / np.arange(1, k))),
        leaves=labels.codes.astype(np.int32),
        confidence=np.full(adata.n_obs, np.nan, np.float32),
        labels=list(labels.categories),
        colours=column_colours(adata, key, labels),
        params=params or {"library_key": _library_column(adata, key, sample_key)},
        annotation=Annotation.empty(adata.n_obs),
        is_column=True,
    )


def column_colours(adata: AnnData, key: str, labels: pd.Categorical) -> list[str]:
    """Those that Scanpy has stored for the column, or else distinct ones."""
    column, known = adata.obs[key], as_hex(adata.uns.get(f"{key}_colors", ()))
    categories = list(as_names(column.cat.categories.to_list())) if column.dtype == "category" else []
    if known and len(categories) == len(known):
        by_label = dict(zip(categories, known, strict=True))
        return [by_label[label] for label in labels.categories]
    k = len(labels.categories)
    return list(islice(cycle(distinct_colours([], min(k, 100))), k))


def _library_column(adata: AnnData, key: str, sample_key: str | None) -> str | None:
    """The finest column that names samples or their images. Any that tile one section are measured as one."""
    images = set(libraries_of(adata))
    candidates = [
        name
        for name, column in adata.obs.items()
        if isinstance(name, str) and name != key and column.notna().all()
        if name == sample_key
        or _SAMPLE_COLUMN.fullmatch(name)
        or (column.dtype.kind == "O" and column.iloc[0] in list(images))
        if 1 < column.nunique() < adata.n_obs / 10
    ]
    if (found := max(candidates, key=lambda name: adata.obs[name].nunique(), default=None)) is not None:
        logg.info(f"    the sections are those of `.obs[{found!r}]`")
    return found
