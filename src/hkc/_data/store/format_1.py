"""Names as versions up to 0.3 stored them. The first write replaces them with today's columns."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._data.annotation.base import Annotation, as_names, assignments_of
from hkc._data.annotation.names import Entry, Names
from hkc._data.display.colours import BRIGHT
from hkc._data.store.columns import BASE, differs, integers, strings

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._types import Array


def read_names(adata: AnnData, key: str, leaves: Array) -> tuple[Annotation, pd.Categorical] | None:
    """The layers under the marks, and each spot's title as it was written; None for a later format."""
    if int((entry := adata.uns[key])["format_version"]) != 1:
        return None
    if {"names", "colors", "titles"} <= set(entry.get("annotation", ())) and f"{key}_name_id" in adata.obs:
        return _by_ids(adata, key)
    # Before 0.3 there was one name a leaf.
    names = strings(entry.get("names", [""] * len(entry["labels"])))
    titles = [name or label for name, label in zip(names, entry["labels"], strict=True)]
    branches = as_names(pd.Categorical(np.append(names, "")[leaves], pd.unique(names[names != ""])))
    return Annotation.empty(adata.n_obs).filled("branches", branches), as_names(
        np.array([*titles, None], object)[leaves]
    )


def _by_ids(adata: AnnData, key: str) -> tuple[Annotation, pd.Categorical]:
    """An id has three digits, each an index plus 1: the branch's name, the learnt name, and the title."""
    stored, ids = adata.uns[key]["annotation"], integers(adata.obs[f"{key}_name_id"]).clip(0)
    ours, written = {"", *BRIGHT, *adata.uns[key]["colors"]}, pd.Index(strings(stored["titles"]), object)
    colours = zip(strings(stored["names"]), strings(stored["colors"]), strict=True)
    names = Names({name: Entry(colour=colour, chosen=colour not in ours) for name, colour in colours})

    def digit(place: int, limit: int) -> Array:
        codes = ids // BASE**place % BASE - 1
        return np.where(codes < limit, codes, -1).astype(np.int16)

    annotation = replace(
        Annotation.empty(adata.n_obs, names), learnt=digit(1, len(names)), branches=digit(0, len(names))
    )
    titles = pd.Categorical.from_codes(digit(2, len(written)), written)
    # The ids of a part that was named apart and joined index another table. Then the title is the truth.
    foreign = differs(titles, annotation.column(annotation.shown)) & titles.isin(list(names)) & (annotation.shown >= 0)
    rows = np.flatnonzero(foreign & (adata.obs[f"{key}_mark"].isna() if f"{key}_mark" in adata.obs else True))
    annotation = annotation.with_branches(assignments_of(as_names(titles[rows]), rows))
    if f"{key}_unmatched" in adata.obs:  # the names of a transfer were stored only as learnt
        annotation = replace(annotation, carried=annotation.learnt)
    return annotation.under(names.ordered(list(written))), titles
