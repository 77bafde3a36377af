"""The connected pieces of the regions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from hkc._data import store
from hkc._data.display.sections import sections_of
from hkc.core.space.outlines import measure_patches

if TYPE_CHECKING:
    from anndata import AnnData


def patches(adata: AnnData, key: str = "hkc") -> pd.DataFrame:
    """One row for each connected piece of each region, the largest of a region first.

    Regions go by their names, if they have any. The columns are ``region``, ``library``, ``n_obs``,
    ``area`` and ``perimeter`` in the unit of the positions, ``elongation`` (the long axis over the short
    one), the centre ``x`` and ``y``, and the other regions that it ``touches``.
    """
    result, tables = store.read(adata, key), []
    titles, _, codes = result.titled
    for section in sections_of(adata, result):
        tables.append(table := measure_patches(section, codes))
        table.insert(1, "library", section.name)
    table = pd.concat(tables).sort_values(["label", "n_obs"], ascending=[True, False], ignore_index=True)
    table.insert(0, "region", pd.Categorical.from_codes(table.pop("label").astype(int), titles))
    return table.assign(touches=[tuple(titles[code] for code in touched) for touched in table["touches"]]).rename_axis(
        "patch"
    )
