"""The annotation in an AnnData.

Users edit the column of names, and Scanpy drops its unused categories. So each spot also carries an id:
the title that was written for it, and the two layers of names under its mark. Whatever differs from the
written title is the user's own edit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hkc._data.annotation.base import Annotation, as_names, cross_table, said_by
from hkc._data.display.colours import as_hex
from hkc._data.store.columns import BASE, integers, strings
from hkc._data.store.scanpy_slots import forget_scanpy_results, write_column

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.result.base import Result
    from hkc._types import Array


class _Written(NamedTuple):
    """The layers under the marks, and each spot's title, as they were stored."""

    annotation: Annotation
    titles: pd.Categorical


def _by_leaf(texts: Any, leaves: Array) -> pd.Categorical:
    codes, names = pd.factorize(np.array([str(text) or None for text in texts], object))
    return pd.Categorical.from_codes(np.append(codes, -1)[leaves], pd.Index(names, object))


def _written(adata: AnnData, key: str, leaves: Array) -> _Written:
    """`leaves` are those that the spots had then. Results without ids have one name a leaf."""
    entry = adata.uns[key]
    if "annotation" not in entry or f"{key}_name_id" not in adata.obs:
        names = entry.get("names", [""] * len(entry["labels"]))
        annotation = Annotation.empty(adata.n_obs).with_branches(said_by(_by_leaf(names, leaves)))
        return _Written(annotation, _by_leaf([a or b for a, b in zip(names, entry["labels"], strict=True)], leaves))
    stored, ids = entry["annotation"], integers(adata.obs[f"{key}_name_id"]).clip(0)
    names, titles = tuple(map(str, stored["names"])), pd.Index(strings(stored["titles"]), object)

    def digit(place: int, limit: int) -> Array:
        codes = ids // BASE**place % BASE - 1
        return np.where(codes < limit, codes, -1).astype(np.int16)

    colours = {name: str(colour) for name, colour in zip(names, stored["colors"], strict=True) if colour}
    layers = np.full(adata.n_obs, -1, np.int16), digit(1, len(names)), digit(0, len(names))
    return _Written(
        Annotation(names, *layers, colours=colours), pd.Categorical.from_codes(digit(2, len(titles)), titles)
    )


def _differs(now: pd.Categorical, before: pd.Categorical) -> Array:
    # A title that is new matches neither an old one nor a missing value.
    places = before.categories.get_indexer(now.categories)
    return np.append(np.where(places < 0, -2, places), -1)[now.codes] != before.codes


def stored_marks(adata: AnnData, key: str, annotation: Annotation) -> Annotation:
    """`annotation` with the column of marks."""
    column = adata.obs.get(f"{key}_mark")
    return annotation if column is None else annotation.marked(said_by(as_names(column)))


def read_annotation(adata: AnnData, key: str, result: Result, leaves: Array) -> Annotation | None:
    """The annotation with the user's edits. `leaves` are those before any spots were moved by hand."""
    if "names" not in adata.uns[key] and not {f"{key}_name", f"{key}_mark"} & set(adata.obs.columns):
        return None
    annotation, titles = _written(adata, key, leaves)
    if result.names and len(moved := np.flatnonzero((leaves != result.leaves) & (leaves >= 0))):
        codes = np.array([annotation.names.index(n) if n in annotation.names else -1 for n in (*result.names, "")])
        moved = moved[annotation.branches[moved] == codes[leaves[moved]]]
        annotation.branches[moved] = codes[result.leaves[moved]]
    if (confidence := adata.obs.get(f"{key}_name_confidence")) is not None:
        annotation = replace(annotation, confidence=confidence.to_numpy(np.float32))
    annotation = stored_marks(adata, key, annotation)
    if (column := adata.obs.get(f"{key}_name")) is None:
        return annotation
    return _with_colours(adata, key, _with_edits(annotation, as_names(column), titles), titles)


def _with_edits(annotation: Annotation, now: pd.Categorical, before: pd.Categorical) -> Annotation:
    """A name that all its spots have exchanged for one other was renamed. Any other change is a mark."""
    if not (edited := _differs(now, before)).any():
        return annotation
    table = cross_table(before.codes, len(before.categories), now.codes + 1, len(now.categories) + 1)
    renamed = {
        code: now.categories[row.argmax() - 1]
        for code, (title, row) in enumerate(zip(before.categories, table, strict=True))
        if title in annotation.names and np.count_nonzero(row) == 1 and not row[0]
    }
    annotation = annotation.renamed({before.categories[code]: name for code, name in renamed.items()})
    rows = np.flatnonzero(edited & ~np.isin(before.codes, list(renamed)))
    said = said_by(now[rows].remove_unused_categories(), rows)
    blank = [("", spots) for name, spots in [*said, ("", rows[now.codes[rows] < 0])] if not name]
    return annotation.marked([*said, *blank]).with_branches(blank)


def _with_colours(adata: AnnData, key: str, annotation: Annotation, before: pd.Categorical) -> Annotation:
    """Take over the colours that the user has set, as long as they can be told from a mere reordering."""
    column, shown = adata.obs[f"{key}_name"], as_hex(adata.uns.get(f"{key}_name_colors", ()))
    if column.dtype != "category" or len(shown) != len(titles := strings(column.cat.categories)):
        return annotation
    in_order = [title for title in before.categories if title in titles] == list(titles)
    ours = {*annotation.colours.values(), *as_hex(adata.uns[key]["colors"])}
    chosen = {
        title: colour
        for title, colour in zip(titles, shown, strict=True)
        if title in annotation.names and (in_order or colour not in ours)
    }
    return replace(annotation, colours={**annotation.colours, **chosen})


def names_have_changed(adata: AnnData, key: str, result: Result) -> bool:
    """Whether any spot's title differs from the one that was stored."""
    titles, _, codes = result.titled
    now = pd.Categorical.from_codes(codes, pd.Index(titles, object))
    return bool(_differs(now, _written(adata, key, result.leaves).titles).any())


def write_annotation(adata: AnnData, key: str, result: Result, *, changed: bool) -> dict[str, Array]:
    """Write the columns, and return what their ids refer to."""
    said, (titles, _, codes), column = result.said, result.titled, f"{key}_name"
    if changed:
        forget_names(adata, key)
    write_column(adata, column, result)
    layers = said.branches, said.learnt, codes
    adata.obs[f"{column}_id"] = sum((layer.astype(np.int32) + 1) * BASE**place for place, layer in enumerate(layers))
    if (said.marks >= 0).any():
        adata.obs[f"{key}_mark"] = marks = pd.Categorical.from_codes(said.marks, said.names).remove_unused_categories()
        adata.uns[f"{key}_mark_colors"] = strings(said.colours[name] for name in marks.categories)
    elif f"{key}_mark" in adata.obs:
        adata.obs[f"{key}_mark"] = pd.Categorical.from_codes(said.marks, said.names or [""])
        adata.uns.pop(f"{key}_mark_colors", None)
    if said.confidence is not None:
        adata.obs[f"{column}_confidence"] = said.confidence.astype(np.float32)
    elif f"{column}_confidence" in adata.obs:
        del adata.obs[f"{column}_confidence"]
    return {
        "names": strings(said.names),
        "colors": strings(said.colours.get(name, "") for name in said.names),
        "titles": strings(titles),
    }


def forget_names(adata: AnnData, key: str) -> None:
    """Remove what was worked out for the names as regions."""
    forget_scanpy_results(adata, column := f"{key}_name")
    if "names_of" in adata.uns.get(column, ()):
        del adata.uns[column]
