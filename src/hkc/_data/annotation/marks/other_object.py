"""Labels that move by position from another AnnData of the same section, such as from bins to cells."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from hkc._data import store
from hkc._data.annotation.base import assignments_of, cross_table
from hkc._data.annotation.marks.checking import UNCHECKED
from hkc._data.annotation.names import Names
from hkc._data.annotation.steps import Mark
from hkc._data.display.sections import library_frames

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.annotation.marks.placing import Placing
    from hkc._data.read.frames import Frame
    from hkc._types import Array

#: A spot stands for what lies within this many diameters: a square bin up to its corners.
_REACH = 0.72


def marks_by_position(source: AnnData, key: str, placing: Placing, column: str | None) -> Mark:
    """The labels of the result `key` in `source`, or those of its `column`."""
    result = store.read_regions(source, column or key, names=True)
    if result.is_column or column:
        (titles, _, codes), known = result.titled, Names()
    elif known := result.annotation.names:
        titles, codes = list(known), result.annotation.shown
    else:
        raise ValueError(f"The other AnnData has no labels under {key!r}. Name a column of its `.obs` with `column`.")
    sources = {frame.name: frame for frame in library_frames(source, result, np.arange(source.n_obs))}
    targets = [own for own in library_frames(placing.adata, placing.result) if placing.library_id in (None, own.name)]
    placing.rows_of(placing.library_id)
    pairs = [(sources[target.name], target) for target in targets if target.name in sources]
    if len(sources) == len(targets) == 1:
        pairs = list(zip(sources.values(), targets, strict=True))
    if not pairs:
        raise ValueError(
            f"The other AnnData has the libraries {list(sources)}, and this one {[own.name for own in targets]}. "
            "Pass one section, and name its library here with `library_id`."
        )
    moved = np.full(placing.adata.n_obs, -1)
    for theirs, ours in pairs:
        moved[ours.rows] = _moved(theirs, codes[theirs.rows], ours, placing)
    labels = pd.Categorical.from_codes(moved, pd.Index(titles, object)).remove_unused_categories()
    return Mark(assignments_of(labels), known.changed(known, within=""))


def _moved(theirs: Frame, codes: Array, ours: Frame, placing: Placing) -> Array:
    """Each of our spots gets the commonest label among those that it covers, or that of the one that covers it."""
    scale = (
        theirs.microns and ours.microns and ours.microns / theirs.microns
        if placing.scale == "microns"
        else placing.scale
    )
    if scale is None or isinstance(scale, str):
        raise ValueError(f"`scale={placing.scale!r}` is not known for both objects. Pass a number.")
    unsettled = placing.check and placing.scale == 1 and placing.transform is None
    if unsettled and theirs.microns and ours.microns and abs(theirs.microns / ours.microns - 1) > 0.02:
        raise ValueError(
            f"A unit has {theirs.microns:.4g} µm in the other AnnData, and {ours.microns:.4g} µm here. If they share "
            "their origin, pass `scale='microns'`. Otherwise pass the matrix between them as `transform`."
        )
    xy, size = theirs.xy[:, :2], theirs.diameter / scale
    if placing.transform is not None:
        xy, size = placing.transform(xy), size * abs(np.linalg.det(placing.transform.matrix)) ** 0.5
    xy, n = xy / scale, len(ours.rows)
    covering = cKDTree(xy).query(ours.xy[:, :2], distance_upper_bound=_REACH * size)[1]
    moved = np.append(codes, -1)[covering]
    if size < ours.diameter:
        covered_by = cKDTree(ours.xy[:, :2]).query(xy, distance_upper_bound=_REACH * ours.diameter)[1]
        votes = cross_table(covered_by, n + 1, codes, max(codes.max() + 1, 1))[:n]
        moved = np.where(votes.any(axis=1), votes.argmax(axis=1), moved)
    box = ours.xy[:, :2].min(axis=0) - size, ours.xy[:, :2].max(axis=0) + size
    inside = ((xy >= box[0]) & (xy <= box[1])).all(axis=1).mean()
    if placing.check and (not (moved >= 0).any() or max(inside, (moved >= 0).mean()) < 0.5):
        raise ValueError(
            f"The two objects hardly overlap. If their coordinates differ, pass `scale` or `transform`. {UNCHECKED}"
        )
    return moved
