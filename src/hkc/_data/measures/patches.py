"""The patches of a result's regions: those that `patches` stored, or else the connected ones."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hkc._data import store
from hkc._data.annotation.base import cross_table
from hkc._data.display.sections import library_frames, whole_sections
from hkc._data.result.regions import parts_of, spots_of
from hkc.core.space.patches import find_patches

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.display.sections import Section
    from hkc._data.result.base import Result
    from hkc._types import Array


@dataclass(frozen=True)
class Patches:
    """Tables, outlines and sums all go by these ids."""

    #: Each spot's patch, or -1.
    ids: Array
    #: Each patch's place among `titles`.
    regions: Array
    titles: list[str]
    colours: list[str]
    #: Whether hollows count.
    fill: bool

    @classmethod
    def of(cls, adata: AnnData, key: str, result: Result) -> Patches:
        """Those of the result that was read from `key`."""
        (titles, colours, codes), stored = result.titled, store.read_measure(adata, key, "patch", result)
        if stored is None:
            ids = number_patches(whole_sections(adata, result), codes)
            return cls(ids, _commonest(ids, codes), titles, colours, False)
        ids = np.nan_to_num(np.asarray(stored.values, float), nan=-1).astype(np.int32)
        if stored.regions is not None:
            names, main = result.annotation.names, _commonest(stored.basis, codes, len(stored.regions))
            # A region goes by the finest name that all its spots have now, or else as it was asked for.
            common = [
                names.common(titles[code] for code in np.unique(codes[stored.basis == i])) for i in range(len(main))
            ]
            titles = [
                ",".join(parts) if parts[0] in names or not name else name
                for parts, name in zip(stored.regions, common, strict=True)
            ]
            colours = [names.colours.get(title, colours[code]) for title, code in zip(titles, main, strict=True)]
            codes = stored.basis
        return cls(ids, _commonest(ids, codes), titles, colours, bool(stored.details["fill_holes"]))

    def libraries(self, adata: AnnData, result: Result) -> Array:
        """For each patch, the library that holds most of it."""
        frames, codes = library_frames(adata, result), np.full(len(self.ids), -1)
        for code, frame in enumerate(frames):
            codes[frame.rows] = code
        return np.array([frame.name for frame in frames], object)[_commonest(self.ids, codes)]

    def titled(self, ids: Array) -> pd.Categorical:
        """The region of each of these patches."""
        return pd.Categorical(np.array(self.titles, object)[self.regions[ids]], list(dict.fromkeys(self.titles)))


def _commonest(groups: Array, codes: Array, k: int = 0) -> Array:
    return cross_table(groups, max(groups.max() + 1, k), codes, max(codes.max() + 1, 1)).argmax(axis=1)


def number_patches(
    sections: list[Section], codes: Array, *, split: bool = False, fill: bool = False, least: int = 1
) -> Array:
    """Each spot's patch, or -1. They are counted by region, the largest first."""
    ids = np.full(len(codes), -1, np.int32)
    for section in sections:
        own = find_patches(section, codes[section.rows], split=split, fill=fill, least=least)
        ids[section.rows] = np.where(own < 0, -1, own + ids.max() + 1)
    order = np.lexsort((-np.bincount(ids + 1)[1:], _commonest(ids, codes)))
    return np.append(np.argsort(order), -1).astype(np.int32)[ids]


def region_or_patch(adata: AnnData, key: str, result: Result, region: Any) -> Array:
    """The mask of a region's spots. It may also be a patch, such as ``"patch 3"``."""
    found = np.zeros(len(result.leaves), bool)
    for part in parts_of(region):
        match = re.fullmatch(r"patch (\d+)", part)
        if match is None or part in result.labels or part in result.annotation.names:
            found |= spots_of(result, part)
        elif (own := Patches.of(adata, key, result).ids == int(match[1])).any():
            found |= own
        else:
            raise KeyError(f"There is no {part!r}. See the index of `hkc.get.patches`.")
    return found
