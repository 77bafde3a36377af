"""The annotation in an AnnData.

Each layer is a column of names, so subsetting, joining and an old ``.obs`` cannot scramble it. Users edit the column
that shows the names; a copy of it as last stored tells their edits from ours.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from itertools import count, pairwise, takewhile
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hkc._data.annotation.base import MISSING, Annotation, Assignments, as_names, assignments_of, cross_table
from hkc._data.annotation.names import Entry, Names
from hkc._data.display.colours import as_hex
from hkc._data.store import format_1
from hkc._data.store.columns import LAYER_SUFFIXES, STORED, as_key, differs, is_result, level_key, name_keys, strings
from hkc._data.store.scanpy_slots import forget_scanpy_results, write_column

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.result.base import Result
    from hkc._types import Array


class Stored(NamedTuple):
    """The layers under the marks, and each spot's title, as they were last stored."""

    annotation: Annotation
    titles: pd.Categorical


def names_table(names: Names) -> Array:
    """One row a name. It is one array, so that merging two ``.uns`` keeps all of it or none."""
    rows = [(name, e.parent, e.colour, "user" if e.chosen else "", e.within) for name, e in names.entries.items()]
    return np.array(rows, object).reshape(-1, 5)


def read_table(table: Any) -> Names:
    """The names of a stored table."""
    rows = [strings(row) for row in table]
    return Names.merged((name, Entry(parent, colour, bool(by), within)) for name, parent, colour, by, within in rows)


def names_in(adata: AnnData, column: str, names: Names) -> pd.Categorical:
    """A column of names, all missing if it is absent."""
    if column not in adata.obs:
        return pd.Categorical.from_codes(np.full(adata.n_obs, -1), pd.Index([], object))
    return as_names(adata.obs[column], MISSING - set(names))


def _known_names(adata: AnnData, key: str) -> Names:
    """The table. Names that it lacks, as after joining two parts, nest as the columns of levels say."""
    names = read_table(adata.uns[key].get("name_table", ()) if is_result(adata.uns.get(key)) else ())
    columns = [*takewhile(adata.obs.__contains__, (level_key(key, level) for level in count(1)))]
    entries = list(names.entries.items())
    for coarse, fine in pairwise(names_in(adata, column, names) for column in columns):
        table = cross_table(coarse.codes, len(coarse.categories), fine.codes, len(fine.categories))
        entries += [
            (fine.categories[j], Entry(coarse.categories[i]))
            for i, j in zip(*table.nonzero(), strict=True)
            if fine.categories[j] != coarse.categories[i]
        ]
    if columns and adata.obs[columns[0]].isna().any():  # joined with a part that nests nothing, whose table was kept
        parents = {name: entry.parent for name, entry in entries[len(names) :]}
        entries = [(name, entry._replace(parent=entry.parent or parents.get(name, ""))) for name, entry in entries]
    return Names.merged(entries)


def chosen_colours(names: Names) -> dict[str, str]:
    """One entry a name, so that merging two ``.uns`` keeps those of both."""
    return {as_key(name): entry.colour for name, entry in names.entries.items() if entry.chosen and len(name) < 100}


def _with_joined_colours(adata: AnnData, key: str, annotation: Annotation) -> Annotation:
    """The chosen colours of the names that came with another AnnData."""
    stored, names = adata.uns[key].get("chosen_colors", {}), annotation.names
    chosen = {name: str(stored[as_key(name)]) for name in names if not names[name].colour and as_key(name) in stored}
    return annotation.under(names.coloured(chosen, chosen=True))


def _stored(adata: AnnData, key: str, leaves: Array) -> Stored:
    """`leaves` are those that the spots had then."""
    if key + STORED not in adata.obs and (old := format_1.read_names(adata, key, leaves)) is not None:
        return Stored(*old)
    annotation = Annotation.empty(adata.n_obs, names := _known_names(adata, key))
    for layer, suffix in LAYER_SUFFIXES.items():
        if layer != "marks":
            annotation = annotation.filled(layer, names_in(adata, key + suffix, names))
    if key + STORED in adata.obs:
        return Stored(annotation, names_in(adata, key + STORED, names))
    return Stored(annotation, as_names(np.array([*adata.uns[key]["labels"], None], object)[leaves]))


def stored_marks(adata: AnnData, key: str) -> Annotation:
    """The marks alone, for an AnnData whose result cannot be read."""
    names = _known_names(adata, key)
    return Annotation.empty(adata.n_obs, names).filled("marks", names_in(adata, f"{key}_mark", names))


def read_annotation(adata: AnnData, key: str, result: Result, leaves: Array) -> Annotation | None:
    """The annotation with the user's edits. `leaves` are those before any spots were moved by hand."""
    if "names" not in adata.uns[key] and not {f"{key}_name", f"{key}_mark"} & set(adata.obs.columns):
        return None
    columns = {key + suffix for suffix in ("_name", "_name_id", STORED, *LAYER_SUFFIXES.values())}
    if len(lost := adata.uns[key].get("name_table", ())) and not columns & set(adata.obs.columns):
        warnings.warn(
            f"The labels {[str(row[0]) for row in lost]} are in no column of `.obs`, and are lost. `anndata.concat` "
            "drops the columns that a part lacks: join sections with `hkc.tl.concat`.",
            stacklevel=5,
        )
    annotation, titles = _stored(adata, key, leaves)
    annotation = _with_confidence(adata, key, annotation)
    annotation = annotation.filled("marks", names_in(adata, f"{key}_mark", annotation.names))
    if f"{key}_mark" not in adata.obs:
        annotation = _with_lost_marks(annotation, titles, [*result.labels, *adata.uns[key]["labels"]])
    annotation = _with_joined_colours(adata, key, _with_moved_spots(annotation, leaves, result))
    if (column := adata.obs.get(f"{key}_name")) is None:
        return annotation
    now = names_in(adata, f"{key}_name", annotation.names)
    annotation = _with_edits(annotation, now, titles)
    if column.dtype != "category":
        return annotation
    # Joining sorts the categories of both columns, and the user only those of one.
    if reordered := [t for t in titles.categories if t in now.categories] != [
        t for t in now.categories if t in titles.categories
    ]:
        annotation = annotation.under(annotation.names.ordered(list(now.categories)))
    return _with_colours(adata, key, annotation, reordered=reordered)


def _with_lost_marks(annotation: Annotation, titles: pd.Categorical, labels: list[str]) -> Annotation:
    """An inner join drops the column of marks if a part has none. What it alone explained is marked again."""
    no_names = titles.categories.intersection([*labels, *(f"region {label}" for label in labels)])
    lost = differs(titles, annotation.column(annotation.shown)) & (titles.codes >= 0) & ~titles.isin(no_names)
    return annotation.written("marks", assignments_of(as_names(titles[lost]), np.flatnonzero(lost)))


def _with_moved_spots(annotation: Annotation, leaves: Array, result: Result) -> Annotation:
    """A spot that the user moved to another leaf exchanges the name of its branch for that one's."""
    if not (moved := (leaves != result.leaves) & (leaves >= 0)).any():
        return annotation
    named = annotation.shared(annotation.branches, leaves, result.tree.n_leaves)
    codes = np.array([annotation.names.codes[name] for name in (*named, "")], np.int16)
    moved &= annotation.branches == codes[leaves]
    return replace(annotation, branches=np.where(moved, codes[result.leaves], annotation.branches))


def _with_edits(annotation: Annotation, now: pd.Categorical, before: pd.Categorical) -> Annotation:
    """A name that all its spots have exchanged for another, and no finer one, was renamed. Other changes are marks."""
    if not (edited := differs(now, before)).any():
        return annotation
    names, table = (
        annotation.names,
        cross_table(before.codes, len(before.categories), now.codes + 1, len(now.categories) + 1),
    )
    renamed = {
        code: new
        for code, (title, row) in enumerate(zip(before.categories, table, strict=True))
        if title in names and np.count_nonzero(row) == 1 and not row[0]
        if (new := now.categories[row.argmax() - 1]) and title not in names.lineage(new)
    }
    annotation = annotation.renamed({before.categories[code]: name for code, name in renamed.items()})
    rows = np.flatnonzero(edited & ~np.isin(before.codes, list(renamed)))
    marks = [*assignments_of(as_names(now[rows]), rows), ("", rows[now.codes[rows] < 0])]
    blank: Assignments = [(name, spots) for name, spots in marks if not name]
    annotation = annotation.written("marks", marks).with_branches(blank)
    # A parent that was typed over its child is not to be refined at once.
    return annotation.with_branches([("", rows[annotation.shown[rows] != annotation.marks[rows]])])


def _with_colours(adata: AnnData, key: str, annotation: Annotation, *, reordered: bool) -> Annotation:
    """Take over the colours that the user has set, as long as they can be told from ours in another order."""
    titles, shown = strings(adata.obs[f"{key}_name"].cat.categories), as_hex(adata.uns.get(f"{key}_name_colors", ()))
    if len(shown) != len(titles):
        return annotation
    ours = {*annotation.names.colours.values(), *as_hex(adata.uns[key]["colors"])}
    # The list fits the categories only if those are still in the order that they were stored in.
    in_order = [title for title in annotation.names.grouped if title in titles] == [
        t for t in titles if t in annotation.names
    ]
    fits = in_order and not reordered and set(titles) & set(annotation.names) <= set(annotation.names.colours)
    chosen = {title: colour for title, colour in zip(titles, shown, strict=True) if fits or colour not in ours}
    return annotation.under(annotation.names.coloured(chosen, chosen=True))


def names_have_changed(adata: AnnData, key: str, result: Result) -> bool:
    """Whether any spot's title, or any name's parent, differs from what was stored."""
    (titles, _, codes), (stored, before) = result.titled, _stored(adata, key, result.leaves)
    now = pd.Categorical.from_codes(codes, pd.Index(titles, object))
    moved = any(stored.names.lineage(title) != result.annotation.names.lineage(title) for title in titles)
    return moved or bool(differs(now, before).any())


def write_annotation(adata: AnnData, key: str, result: Result) -> None:
    """Write the columns, with their colours and dendrograms."""
    annotation, names = result.annotation, result.annotation.names
    if not is_result(adata.uns.get(key)) or names_have_changed(adata, key, result):
        forget_names(adata, key)
    write_column(adata, f"{key}_name", result)
    levels = [level_key(key, level) for level in range(1, names.depth + 1) if names.depth > 1]
    for level, column in enumerate(levels, 1):
        write_column(adata, column, own := result.at_level(level))
        _write_confidence(adata, column, own.annotation.confidence)
    for column in {*name_keys(adata, key)[1:], f"{key}_name_id"} - set(levels):
        forget_scanpy_results(adata, column)
        _write_confidence(adata, column, None)
        if column in adata.obs:
            del adata.obs[column]
    for layer, suffix in LAYER_SUFFIXES.items():
        column = as_names(annotation.column(getattr(annotation, layer)))
        if layer in ("learnt", "branches") or len(column.categories) or key + suffix in adata.obs:
            # anndata cannot write a categorical without categories to every format.
            adata.obs[key + suffix] = column if len(column.categories) else column.add_categories([""])
        if layer == "marks":
            adata.uns.pop(f"{key}_mark_colors", None)
            if len(column.categories):
                adata.uns[f"{key}_mark_colors"] = strings(names[name].colour for name in column.categories)
    adata.obs[key + STORED] = adata.obs[f"{key}_name"].array.copy()
    _write_confidence(adata, f"{key}_name", annotation.confidence)
    _write_confidence(adata, f"{key}_name_carried", annotation.carried_confidence)
    _write_confidence(adata, f"{key}_name_markers", annotation.markers_confidence)


def _write_confidence(adata: AnnData, column: str, confidence: Array | None) -> None:
    if confidence is not None:
        adata.obs[f"{column}_confidence"] = confidence.astype(np.float32)
    elif f"{column}_confidence" in adata.obs:
        del adata.obs[f"{column}_confidence"]


def _with_confidence(adata: AnnData, key: str, annotation: Annotation) -> Annotation:
    columns = [
        f"{key}_name",
        f"{key}_name_carried",
        f"{key}_name_markers",
        *(level_key(key, level) for level in range(1, annotation.names.depth)),
    ]
    finest, carried, markers, *coarser = (
        None if (own := adata.obs.get(f"{column}_confidence")) is None else own.to_numpy(np.float32)
        for column in columns
    )
    levels = [own for own in coarser if own is not None]
    known = np.column_stack(levels) if levels and len(levels) == len(coarser) else None
    return replace(annotation, confidence=finest, coarser=known, carried_confidence=carried, markers_confidence=markers)


def forget_names(adata: AnnData, key: str) -> None:
    """Remove what was worked out for the names as regions."""
    for column in name_keys(adata, key):
        forget_scanpy_results(adata, column)
        if "names_of" in adata.uns.get(column, ()):
            del adata.uns[column]
