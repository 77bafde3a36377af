"""The files of names that the viewer saves: a list of steps, a whole annotation, or a name for each leaf."""

from __future__ import annotations

import json
import os
import warnings
import zlib
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import shapely

from hkc._checks import check_integer
from hkc._data import logg, store
from hkc._data.annotation.base import Annotation
from hkc._data.annotation.marks.placing import Grid, Placing
from hkc._data.annotation.steps import Adopt, Mark, NameSpots, apply
from hkc._data.annotation.viewer.identity import Identity
from hkc._data.annotation.viewer.snapshot import read_snapshot
from hkc._data.annotation.viewer.steps import merged, read_step, revised
from hkc._data.display.sections import sections_of
from hkc._data.read.slots import all_or_nothing, target_of
from hkc._data.result.levels import check_level, cut_result
from hkc._text import open_text, read_json

if TYPE_CHECKING:
    from collections.abc import Iterator

    from anndata import AnnData

    from hkc._data.annotation.viewer.steps import Written
    from hkc._data.display.sections import Section
    from hkc._data.result.base import Result

FORMAT, VERSION = "hkc-names", 2


def is_text_of_names(source: Any) -> bool:
    """Whether `source` is what such a file holds, and no path."""
    return isinstance(source, str) and source.lstrip().startswith("{") and f'"{FORMAT}"' in source[:200]


def is_file_of_names(source: Any) -> bool:
    """Whether `source` is a file that the viewer saved."""
    if not isinstance(source, str | os.PathLike) or not os.path.isfile(source):
        return False
    with suppress(ValueError), open_text(Path(source)) as text:
        return f'"{FORMAT}"' in text.read(2**22)
    return False


def opens_a_level(path: Path) -> bool:
    """Whether a file that has been applied holds open splits."""
    return "splits" in read_json(path)


@contextmanager
def _naming_damage(place: object) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, AttributeError, ValueError, zlib.error, shapely.errors.ShapelyError) as error:
        raise ValueError(f"{place} is damaged, or of another section: {error}") from None


def apply_file(adata: AnnData, key: str, source: str | Path, *, copy: bool, check: bool = True) -> AnnData:
    """Apply a file of names, or its text, whole or not at all, and return the object that has them."""
    result = store.read(adata, key)
    if is_text_of_names(source):
        with _naming_damage(place := "The text"):
            content = json.loads(str(source))
    else:
        content, place = read_json(Path(source)), str(source)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{place} is not a file of labels. Download one from the report.")
    if content.get("version", 1) not in (1, VERSION):
        raise ValueError(f"{place} has version {content['version']!r}, which is newer. Upgrade scanpy-hkc.")
    steps, same_tree = content.get("steps"), content.get("run") == result.run
    sections = _sections(adata, result, content, place) if check and "sections" in content else None
    if "annotation" in content:
        return _restore(adata, key, result, content["annotation"], place, copy=copy)
    # Strokes lie on the tissue, and so hold for any tree of it.
    drawn = isinstance(steps, list) and not any(isinstance(step, dict) and "branch" in step for step in steps)
    if not same_tree and not drawn:
        raise ValueError(
            f"The labels in {place} belong to another tree. Apply them to the result that the report was made from."
        )
    if steps is None:
        return _apply_by_leaf(adata, key, result, content, place, copy=copy)
    with _naming_damage(place):
        grids = {here: Grid(*content["sections"][i]["grid"]) for i, here in (sections or {}).items()}
        placing = Placing(adata, result, check=False, grids=grids)
        if check and sections is None and not same_tree:
            _check_strokes(steps, placing, place)
        # Before files named their piece of work, its first step had to do.
        work = f"{zlib.crc32(json.dumps(content.get('work') or [content.get('run'), steps[:1]]).encode()):08x}"
        earlier = [step for step in store.applied_steps(adata, key, work) if same_tree or "branch" not in step]
        revisions = {}
        if "editor" in content:
            editor = f"{work}_{zlib.crc32(str(content['editor']).encode()):08x}"
            revisions[editor] = int(content["revision"])
            if revisions[editor] < store.applied_revision(adata, key, editor):
                warnings.warn(f"A later download than {place} has been applied, so it changes nothing.", stacklevel=3)
                return target_of(adata, copy=copy)
            steps = merged(earlier, steps, content["known"])
        elif undone := sum(step not in steps for step in earlier):
            warnings.warn(
                f"{place} lacks {undone} step(s) of a download that was applied before, and those are undone. If it is "
                "the older file, apply the newer one again.",
                stacklevel=3,
            )
        own = _placed(steps, content, sections)
        start = read_snapshot(content["start"], store.spots_of(adata)) if earlier and "start" in content else None
        start = start or Annotation.empty(adata.n_obs)
        result = revised(result, start, _placed(earlier, content, sections), own, placing)
    if left := len(steps) - len(own):
        logg.warning(f"{left} stroke(s) of {place} lie on sections that this AnnData lacks, and are left out")
    store.update_with_steps(adata := target_of(adata, copy=copy), key, result, {work: steps, **revisions})
    return adata


def _sections(
    adata: AnnData, result: Result, content: dict[str, Any], place: str
) -> dict[int, tuple[str | None, float | None]]:
    """For the sections of a file that are here, their library and plane. Raises if none that matters is."""
    identity, ours, found = Identity(adata, result), sections_of(adata, result), {}
    with _naming_damage(place):
        drawn = {_place_of(step) for step in content.get("steps", ()) if "mark" in step}
        wanted = {i: own for i, own in enumerate(content["sections"]) if not drawn or _place_of(own) in drawn}
        for i, own in wanted.items():
            likely: list[Section] = sorted(ours, key=lambda section: (section.library, section.z) != _place_of(own))
            if (match := next((section for section in likely if identity.is_of(own, section)), None)) is not None:
                found[i] = match.library, match.z
        names = [own["name"] for own in wanted.values()]
    if not found:
        raise ValueError(
            f"{place} was drawn on the section(s) {names}, and this AnnData holds other tissue. Apply it to the "
            "AnnData that the viewer showed. If this is that tissue, pass the file to `hkc.tl.mark` with `check=False`."
        )
    return found


def _place_of(entry: Written) -> tuple[str | None, float | None]:
    return entry.get("library"), entry.get("z")


def _placed(steps: list[Written], content: dict[str, Any], sections: dict[int, Any] | None) -> list[Written]:
    """The steps in this AnnData's own words for their sections, less the strokes on other sections."""
    if sections is None:
        return steps
    here = {_place_of(content["sections"][i]): {"library": own[0], "z": own[1]} for i, own in sections.items()}
    return [step | here.get(_place_of(step), {}) for step in steps if "mark" not in step or _place_of(step) in here]


def _check_strokes(steps: list[Written], placing: Placing, place: str) -> None:
    """A page keeps only strokes that hit some spot."""
    marks = [own for step in steps for own in read_step(step, placing) if isinstance(own, Mark) and own.spots]
    if 2 * sum(not any(len(rows) for _, rows in mark.spots) for mark in marks) >= max(len(marks), 1):
        raise ValueError("its strokes miss the tissue")
    logg.warning(f"{place} is of an earlier version and another run, so only you can tell that it is of this section")


def _restore(adata: AnnData, key: str, result: Result, snapshot: Any, place: str, *, copy: bool) -> AnnData:
    with _naming_damage(place):
        annotation = read_snapshot(snapshot, store.spots_of(adata))
    if annotation is None:
        raise ValueError(f"{place} names other spots than this AnnData has. Apply it before subsetting or joining.")
    old = result.annotation.under(annotation.names.knowing(result.annotation.names))
    adata, result = target_of(adata, copy=copy), apply(result, Adopt(annotation))
    if ((old.marks >= 0) & (old.marks != annotation.marks)).any():
        store.update_keeping_marks(adata, key, result)
    else:
        store.update(adata, key, result)
    return adata


def _apply_by_leaf(
    adata: AnnData, key: str, result: Result, content: dict[str, Any], path: str, *, copy: bool
) -> AnnData:
    """These names replace those of all branches. A level other than the reported one is stored beside it."""
    tree, splits, names = result.whole.tree, content.get("splits"), content.get("names")
    if not isinstance(splits, list) or not isinstance(names, list) or list(map(type, names)) != [str] * tree.n_leaves:
        raise ValueError(f"{path} is damaged. Download it from the report again.")
    # A name on part of a closed branch keeps that branch open.
    mixed = {j for node, j in tree.split_of.items() if len({names[leaf] for leaf in node}) > 1}
    splits = sorted({*(check_integer("splits", j, 1) for j in splits), *mixed})
    check_level(result, len(splits) + 1, splits)
    named = [(name, result.whole.leaves == leaf) for leaf, name in enumerate(names)]
    named = [(name, spots) for name, spots in named if name or (result.annotation.branches[spots] >= 0).any()]
    _store_with_view(adata := target_of(adata, copy=copy), key, apply(result, NameSpots(named)), splits)
    return adata


@all_or_nothing
def _store_with_view(adata: AnnData, key: str, result: Result, splits: list[int]) -> None:
    store.update(adata, key, result)
    if splits == list(range(1, result.tree.n_leaves)):
        store.remove_cut(adata, f"{key}_view", key)
    else:
        store.overwrite(adata, f"{key}_view", cut_result(result, len(splits) + 1, key, splits))
