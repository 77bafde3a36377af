"""Margins and patches as tables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from hkc._checks import check_choice
from hkc._data import store
from hkc._data.display.sections import whole_sections
from hkc._data.measures.margins import composition_of, read_margin
from hkc._data.measures.patches import Patches
from hkc._data.read.expression import symbols_of
from hkc._data.read.spatialdata import plain_table
from hkc._data.result.regions import spots_of
from hkc.core.space.patches import measure, nearest_patches

if TYPE_CHECKING:
    from anndata import AnnData


_COLUMNS = ["slope", "peak", "mean", "scores", "pvals", "pvals_adj", "n_samples"]


def margin(
    adata: AnnData,
    key: str = "hkc",
    *,
    kind: Literal["genes", "course", "composition"] = "genes",
    column: str | None = None,
    gene_symbols: str | None = None,
    table_key: str | None = None,
) -> pd.DataFrame:
    """What :func:`hkc.tl.margin` found.

    Parameters
    ----------
    kind
        ``"genes"``: one row a gene, the clearest change first. ``slope`` is positive if it rises outwards. It is the
        change in the log₂ of the gene's share of the counts, to first order, over one µm or unit of distance; for
        values that are no counts, the change in those. ``peak`` is the distance at which it is highest, and ``mean``
        its level. ``scores`` is the t of the samples' slopes, with ``pvals`` and Benjamini and Hochberg's
        ``pvals_adj``. Without samples, the score only ranks the genes. ``n_samples`` have ten counts of it.

        ``"course"``: the distance profiles, one row a gene and one column a band, headed by its middle. The values are
        normalised logarithms of each band's summed counts, as a mean over the samples.

        ``"composition"``: one row a ``sample``, ``distance`` and ``name``, with its ``n_obs`` and ``share``.
    column
        Give the composition by this column of ``.obs``, such as cell types, in place of the labels.
    gene_symbols
        Column of ``.var`` with the names to show for the genes.
    """
    check_choice("kind", kind, ("genes", "course", "composition"))
    result = store.read_regions(adata := plain_table(adata, table_key), key, names=True)
    found = read_margin(adata, key, result)
    if kind == "composition" or column is not None:
        return composition_of(adata, result, found, column)
    table = found.table[_COLUMNS] if kind == "genes" else pd.DataFrame(found.course.T, found.table.index, found.middles)
    order = np.lexsort((-found.table["scores"].abs(), found.table["pvals"]))
    return table.set_axis(symbols_of(adata, table.index, gene_symbols)).iloc[order]


def patches(adata: AnnData, key: str = "hkc", *, near: Any = None, table_key: str | None = None) -> pd.DataFrame:
    """One row for each patch of each region, the largest of a region first.

    The patches and their ids are those of :func:`hkc.tl.patches`; without that call, the connected ones. Regions go
    by their labels, if they have any.

    Parameters
    ----------
    near
        Look for the ``nearest`` patch only in this region.

    Returns
    -------
    The columns ``region``, ``library``, ``n_obs``, ``area``, ``perimeter``, ``elongation`` (the long axis over the
    short one), the centre ``x`` and ``y``, the other regions that it ``touches``, ``roundness`` (4π times the area
    over the squared perimeter of the outer outline, so 1 for a disc), the ``nearest`` patch of another region, and the
    ``distance`` from edge to edge. Lengths are in the unit of the positions. Where the µm are known, there are also
    ``area_um2``, ``perimeter_um`` and ``distance_um``.
    """
    result, tables = store.read_regions(adata := plain_table(adata, table_key), key, names=True), []
    (titles, _, codes), found = result.titled, Patches.of(adata, key, result)
    sought = None if near is None else pd.Series(spots_of(result, near)).groupby(found.ids).mean() > 0.5
    libraries = found.libraries(adata, result)
    for section in whole_sections(adata, result):
        if not len(table := measure(section, found.ids, codes, fill=found.fill)):
            continue
        ids, shapes = table.index.to_numpy(), table.pop("outline").to_numpy()
        wanted = np.ones(len(ids), bool) if sought is None else sought[ids].to_numpy()
        nearest, distances = nearest_patches(shapes, found.regions[ids], wanted, section.diameter / 2)
        table.insert(0, "library", section.name if section.name or section.z is not None else libraries[ids])
        table = table.assign(nearest=pd.array(np.where(nearest < 0, None, ids[nearest]), "Int64"), distance=distances)
        if (microns := section.microns) is not None:
            table["area_um2"] = table["area"] * microns**2
            table[["perimeter_um", "distance_um"]] = table[["perimeter", "distance"]] * microns
        tables.append(table)
    table = pd.concat(tables).sort_index().rename_axis("patch")
    table.insert(0, "region", found.titled(table.index.to_numpy()))
    return table.assign(touches=[tuple(titles[code] for code in touched) for touched in table["touches"]])
