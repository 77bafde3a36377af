"""Join sections into one AnnData, with their images, regions and labels."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import anndata as ad
import numpy as np
import pandas as pd

from hkc._data.annotation.base import LAYERS, WEAK_CONFIDENCES, Annotation
from hkc._data.annotation.names import Names
from hkc._data.read.images import libraries_of
from hkc._data.result.base import Finer

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from hkc._data.result.base import Result
    from hkc._types import Array


def join_sections(parts: Mapping[str, AnnData], library_key: str, own_keys: Mapping[str, str | None]) -> AnnData:
    """An outer join. A part is one library, unless `own_keys` gives a column that names those within it."""
    libraries, ids = [], []
    images: dict[str, Any] = {}
    for name, part in parts.items():
        column = own_keys.get(name)
        libraries.append(np.full(part.n_obs, name, object) if column is None else part.obs[column].astype(str))
        ids.append(part.obs_names + f"-{name}" if column is None else part.obs_names)
        images |= _by_library(libraries_of(part), pd.unique(libraries[-1]))
    names = pd.Index(np.concatenate([pd.unique(own) for own in libraries]))
    if not names.is_unique:
        raise ValueError(f"Two sections are both called {names[names.duplicated()][0]!r}. Rename one.")
    study = ad.concat(parts, join="outer", fill_value=None, index_unique="-")
    if hasattr(study.X, "sort_indices"):  # an outer join leaves them unsorted, which slows every later reading
        study.X.sort_indices()
    if (ids := ids[0].append(ids[1:])).is_unique:
        study.obs_names = ids
    study.obs[library_key] = pd.Categorical(np.concatenate(libraries), names)
    var = pd.concat([part.var for part in parts.values()])
    study.var = var[~var.index.duplicated()].reindex(study.var_names).dropna(axis=1)
    if images:
        study.uns["spatial"] = images
    return study


def _by_library(entries: dict[str, Any], libraries: Array) -> dict[str, Any]:
    return {libraries[0]: next(iter(entries.values()))} if len(entries) == len(libraries) == 1 else entries


def join_regions(results: list[Result | None]) -> Result | None:
    """The regions of all parts, if they share one tree, as a reference does with what its model labelled."""
    known = [result for result in results if result is not None]
    if len(known) < len(results) or len({result.run for result in known}) > 1:
        return None
    finers = [result.finer for result in known if result.finer is not None]
    unmatched = [np.zeros(len(own.leaves), bool) if own.unmatched is None else own.unmatched for own in known]
    return replace(
        known[0].unnamed(),
        leaves=np.concatenate([result.leaves for result in known]),
        confidence=np.concatenate([result.confidence for result in known]),
        finer=Finer(finers[0].tree, np.concatenate([own.leaves for own in finers]))
        if len(finers) == len(known)
        else None,
        unmatched=np.concatenate(unmatched) if any(own.unmatched is not None for own in known) else None,
        support=None,
        markers=None,
        comparison=None,
    )


def join_annotations(annotations: list[Annotation]) -> Annotation:
    """All layers, one part after another."""
    names = _join_names([own.names for own in annotations])
    parts = [own.under(names) for own in annotations]
    layers = {layer: np.concatenate([getattr(own, layer) for own in parts]) for layer in LAYERS}
    joined = Annotation(names, **layers)
    for field in WEAK_CONFIDENCES:
        if any(getattr(own, field) is not None for own in parts):
            gaps = (np.full(len(own.marks), np.nan, np.float32) for own in parts)
            columns = [
                gap if getattr(own, field) is None else getattr(own, field)
                for own, gap in zip(parts, gaps, strict=True)
            ]
            confidence: dict[str, Any] = {field: np.concatenate(columns)}
            joined = replace(joined, **confidence)
    if any(own.confidence is not None for own in parts):
        joined = joined.with_learnt(joined.learnt, np.vstack([own.confidences for own in parts]))
    return joined


def _join_names(tables: list[Names]) -> Names:
    """A parent counts before none, a chosen colour before ours, and else the first part before a later one."""
    entries = [item for table in tables for item in table.entries.items()]
    order = list(dict.fromkeys(name for name, _ in entries))
    names = Names.merged(sorted(entries, key=lambda item: not item[1].parent)).ordered(order)
    chosen = {name: entry.colour for name, entry in entries[::-1] if entry.chosen}
    # A colour that hkc picked in a later part may be another label's in the first.
    names = names.changed(set(names) - set(tables[0]), colour="").coloured(chosen, chosen=True)
    names = names.changed(chosen, chosen=True)
    lost = [f"the parent {e.parent!r} of {name!r}" for name, e in entries if e.parent not in ("", names[name].parent)]
    lost += [f"the colour {e.colour} of {name!r}" for name, e in entries if e.chosen and e.colour != chosen[name]]
    if lost:
        warnings.warn(
            f"The sections disagree, and the first one counts. Not kept: {', '.join(dict.fromkeys(lost))}. Change "
            "parents with `hkc.tl.nest`, and colours with `hkc.tl.annotate`.",
            stacklevel=4,
        )
    return names
