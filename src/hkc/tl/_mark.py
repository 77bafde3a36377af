"""Say what some spots are."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from anndata import AnnData

from hkc._checks import check_choice, check_number
from hkc._data import logg, store
from hkc._data.annotation.marks.other_object import marks_by_position
from hkc._data.annotation.marks.placing import Placing
from hkc._data.annotation.marks.sources import read_marks
from hkc._data.annotation.marks.transform import Transform
from hkc._data.annotation.steps import apply
from hkc._data.annotation.viewer.files import apply_file, is_file_of_names
from hkc._data.read.input import read_again
from hkc._data.read.slots import target_of
from hkc._data.read.spatialdata import plain_table
from hkc._data.settings import scanpy_threads
from hkc._pipeline.cache import SharedEmbedding
from hkc._pipeline.propagation import rows_to_label

if TYPE_CHECKING:
    from hkc._data.result.base import Result
    from hkc._types import Array


def mark(
    adata: AnnData,
    marks: Any,
    key: str = "hkc",
    *,
    library_id: str | None = None,
    column: str | None = None,
    scale: float | Literal["microns", "pixels"] = 1.0,
    transform: Any = None,
    geometry: Literal["points", "outlines"] | None = None,
    width: float | None = None,
    check: bool = True,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Annotate some spots with scribbles, outlines or a table. :func:`spread` then labels the rest.

    A mark wins over every other label, and stays through later calls, a second :func:`hkc.tl.hkc` included. Earlier
    marks on other spots stay, and the label ``""`` removes a mark. A mark with a parent's label says "one of these":
    it leaves finer marks in place, and :func:`spread` may refine it.

    Parameters
    ----------
    adata
        An AnnData or a SpatialData that holds a result of :func:`hkc.tl.hkc`.
    marks
        One of:

        - A column of ``.obs``, or a Series by ``obs_names``, with missing values where nothing is said.
        - A dict from a label to a mask, to ``obs_names``, or to Shapely geometries.
        - Shapes of a SpatialData, or their key, with the labels in a column such as ``name`` or ``class``.
        - The path of a GeoJSON file as QuPath exports it, or of a CSV from Loupe Browser or Xenium Explorer,
          or of the file that a report saved. Visium HD's barcodes may be of another bin size.
        - Another AnnData of the same section, whose labels move by position, as from bins to cells.

        Where outlines nest, the inner one wins. A line is a stroke, and a point marks the nearest spot.
        QuPath's derived classes nest. A shape with a z marks the nearest plane of a stack.
    key
        Where the result is.
    library_id
        The library of a study that the marks belong to.
    column
        The column of a table, or the property of shapes, that holds the labels. It is needed where several could.
    scale
        Units of the shapes to one unit of the positions, as in :func:`hkc.io.write_outlines`. Or their unit:
        ``"microns"``, or ``"pixels"`` of the instrument's full image, in which QuPath draws. A table that says
        that it is in µm needs none.
    transform
        The 3 × 3 matrix that takes the shapes to the positions, for an H&E that was aligned afterwards, or its CSV.
        `scale` applies after it. For Xenium, a CSV is taken to be Xenium Explorer's, which leads to ``"pixels"``.
    geometry
        What the rows of a table of X and Y are, where it could be either.
    width
        Width of a line, in the unit of the shapes; by default one spot.
    check
        Refuse marks that hit no spot or mostly miss the tissue, which usually have the wrong unit or library. Warn
        of outlines that fit the expression far better when swapped, flipped, turned, shifted or scaled.
    table_key, copy
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    Sets ``.obs[key + "_mark"]``, and ``.obs[key + "_name"]`` on the marked spots.

    See Also
    --------
    spread, nest, hkc.pl.hkc_explorer

    Examples
    --------
    >>> hkc.tl.mark(adata, "outlines.geojson")
    >>> hkc.tl.mark(adata, {"necrosis": shapely.LineString([(410, 95), (520, 140)])})
    """
    table = plain_table(adata, table_key)
    result = store.read(table, key := store.owner(table, key))
    if is_file_of_names(marks):
        table = apply_file(table, key, marks, copy=copy, check=check)
        return table if copy else None
    if isinstance(scale, str):
        check_choice("scale", scale, ("microns", "pixels"))
    else:
        check_number("scale", scale, 0, np.inf)
    width, embedding = width and check_number("width", width, 0, np.inf), cache(partial(_landmarks, table, result))
    check_choice("geometry", geometry, (None, "points", "outlines"))
    placing = Placing(table, result, library_id, scale, width, check, embedding=embedding, geometry=geometry)
    placing = placing if transform is None else replace(placing, transform=Transform.of(transform))
    if isinstance(marks, AnnData):
        result = apply(result, marks_by_position(marks, key, placing, column))
    else:
        result = apply(result, read_marks(adata, marks, placing, column))
    store.update(table := target_of(table, copy=copy), key, result)
    logg.info(f"{np.count_nonzero(result.annotation.marks >= 0)} spots have a mark in `.obs['{key}_mark']`")
    return table if copy else None


def _landmarks(adata: AnnData, result: Result) -> tuple[Array, Array] | None:
    """Their spots and components, which `spread` will want next. Marks need no expression, so there may be none."""
    with suppress(KeyError, ValueError), warnings.catch_warnings(action="ignore"), scanpy_threads(None):
        input = read_again(adata, result, rows_to_label(result))
        landmarks = SharedEmbedding(input, result.params).cache_with(adata).propagator(result).landmarks
        return input.rows[landmarks.subgraph.nodes], landmarks.components
    return None
