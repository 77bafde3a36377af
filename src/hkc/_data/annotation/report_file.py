"""The file of names that a report saves: a list of steps, or a name for each leaf with the open splits."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import shapely

from hkc._checks import check_integer
from hkc._data import store
from hkc._data.annotation.marks.placing import Placing
from hkc._data.annotation.steps import NameSpots, apply
from hkc._data.annotation.viewer_steps import read_step
from hkc._data.read.slots import all_or_nothing, target_of
from hkc._data.result.levels import check_level, cut_result
from hkc._text import open_text, read_json

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.result.base import Result

FORMAT = "hkc-names"


def is_file_of_names(path: Any) -> bool:
    """Whether `path` is a file that a report saved."""
    if not isinstance(path, str | Path) or not Path(path).is_file():
        return False
    with open_text(Path(path)) as text:
        return f'"{FORMAT}"' in text.read(200)


def opens_a_level(path: Path) -> bool:
    """Whether a file that has been applied holds open splits."""
    return "splits" in read_json(path)


def apply_file(adata: AnnData, key: str, path: Path, *, copy: bool) -> AnnData:
    """Apply a file of names whole or not at all, and return the object that has them."""
    result, content = store.read(adata, key), read_json(path)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a file of names. Download one from the report.")
    steps = content.get("steps")
    # Strokes lie on the tissue, and so hold for any tree of it.
    drawn = isinstance(steps, list) and not any(isinstance(step, dict) and "branch" in step for step in steps)
    if content.get("run") != result.run and not drawn:
        raise ValueError(
            f"The names in {path} belong to another tree. Apply them to the result that the report was made from."
        )
    if steps is None:
        return _apply_by_leaf(adata, key, result, content, path, copy=copy)
    placing = Placing(adata, result, check=content.get("run") != result.run)
    try:
        for step in steps:
            result = apply(result, *read_step(step, placing))
    except (LookupError, TypeError, AttributeError, ValueError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"{path} is damaged, or of another section: {error}") from None
    store.update(adata := target_of(adata, copy=copy), key, result)
    return adata


def _apply_by_leaf(
    adata: AnnData, key: str, result: Result, content: dict[str, Any], path: Path, *, copy: bool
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
