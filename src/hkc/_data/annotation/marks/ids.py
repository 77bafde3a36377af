"""The spots' ids, as joining and other programs respell them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._data import logg
from hkc._data.read.frames import HD_BARCODE

if TYPE_CHECKING:
    from collections.abc import Iterator

#: 10x ends a barcode in "-1". Seurat may drop that, and R may turn the dash into a dot.
_TAIL = r"(?<=[A-Za-z])[-.]1$"


@dataclass(frozen=True)
class Ids:
    """Those of some rows of ``.obs``. `library` is their one library, or None if they are of several."""

    obs: pd.DataFrame
    library: str | None

    def _spellings(self, title: object) -> Iterator[pd.Index]:
        """The likeliest first. A table may be by the instrument's ids, which a reader has put in a column."""
        columns = [pd.Index(self.obs[name]).astype(str) for name in ("cell_id", "barcode") if name in self.obs]
        yield from columns if title in ("cell_id", "barcode") else ()
        yield (spots := self.obs.index.astype(str))
        yield from columns
        if self.library is not None:
            library = re.escape(self.library)
            for added in (rf"[-_:]{library}$|^{library}[-_:]", "-[^-]*$", r"_\d+$", "^.*[_:](?=[A-Za-z])"):
                if (spelling := spots.str.replace(added, "", regex=True)).is_unique:
                    yield spelling

    def matched(self, ids: pd.Index) -> tuple[pd.Index, pd.Index]:
        """`ids` and the spots, in the spellings in which most of them agree."""
        best = ids, self.obs.index[:0]
        for spots in self._spellings(ids.name):
            for pair in (
                (ids, spots),
                (ids.str.replace(_TAIL, "", regex=True), spots.str.replace(_TAIL, "", regex=True)),
            ):
                if (found := pair[0].isin(pair[1])).all():
                    return pair
                best = pair if found.sum() > best[0].isin(best[1]).sum() or not len(best[1]) else best
        return best

    @cached_property
    def _known(self) -> set[str]:
        return {id for spots in self._spellings(None) for id in spots.str.replace(_TAIL, "", regex=True).tolist()}

    def has(self, id: str) -> bool:
        """Whether some spot goes by it."""
        return re.sub(_TAIL, "", id) in self._known


def in_bins_of(labels: pd.Series, spots: pd.Index) -> pd.Series:
    """Labels by Visium HD's barcodes, for the `spots` if those are bins of another size. Others stay as they are."""
    theirs, ours = (ids[:1].astype(str).str.extract(HD_BARCODE)[0].dropna() for ids in (labels.index, spots))
    if not len(theirs) or not len(ours) or theirs.iloc[0] == ours.iloc[0]:
        return labels
    source, target = (ids.astype(str).str.extract(HD_BARCODE).to_numpy(float) for ids in (labels.index, spots))
    size = np.nanmax([source[:, 0].max(), target[:, 0].max(), float(theirs.iloc[0]), float(ours.iloc[0])])
    # Both are counted in the larger bins, each of which takes its commonest label.
    source, target = ((own[:, 1:] * own[:, :1] // size) @ [1e6, 1] for own in (source, target))
    votes = pd.DataFrame({"bin": source, "label": labels.to_numpy(object)}).value_counts().reset_index()
    moved = votes.drop_duplicates("bin").set_index("bin")["label"].reindex(target).set_axis(spots).dropna()
    logg.info(f"moved the labels from bins of {int(theirs.iloc[0])} µm to those of {int(ours.iloc[0])} µm")
    return moved if len(moved) else labels
