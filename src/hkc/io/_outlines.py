"""Regions as shapes for other programs."""

from __future__ import annotations

import json
import warnings
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import shapely
from matplotlib.colors import to_rgb

from hkc._checks import check_number
from hkc._data import store
from hkc._data.annotation.marks.qupath import classification
from hkc._data.display.sections import Section, places_of, sections_of
from hkc._data.measures.patches import Patches
from hkc._data.read.spatialdata import add_shapes, plain_table
from hkc._files import whole_or_nothing
from hkc.core.space.patches import outlines
from hkc.io._labels import file_suffixes

if TYPE_CHECKING:
    from collections.abc import Iterator

    from hkc._data.result.base import Result


def write_outlines(
    adata: Any,
    path: str | Path | None = None,
    key: str = "hkc",
    *,
    library_id: str | None = None,
    scale: float | Literal["pixels"] = 1.0,
    table_key: str | None = None,
) -> None:
    """Write each patch of each region as a polygon with its holes.

    The patches are the rows of :func:`hkc.get.patches`, and ``properties.patch`` is their id.
    The GeoJSON has QuPath's layout for annotations. A region's label, or else its number, is in
    ``properties.classification.name``, beside its colour. A nested label is a derived class, such as
    ``"cancer: invasive"``, with its parts in ``properties.classification.names``.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`. A SpatialData also gets the shapes element ``key + "_outlines"``,
        or one for each library.
    path
        The file to write. For a SpatialData it may be left out.
    key
        Where the result is.
    library_id
        Write only this library. Otherwise all are written, each with its ``properties.library_id``.
    scale
        Factor on the positions in the file. ``"pixels"`` gives those of the instrument's full image, which
        QuPath reads.
    table_key
        The table of a SpatialData that has several.
    """
    table = plain_table(adata, table_key)
    result = store.read_regions(table, key, names=True)
    if path is None and table is adata:
        raise ValueError("An AnnData cannot hold shapes. Name the `path` of a GeoJSON file.")
    sections = sections_of(table, result, library_id=library_id)
    patches = Patches.of(table, key, result)
    frames = [_frame(section, patches) for section in sections]
    if path is not None:
        if len(sections) > 1:
            warnings.warn(
                f"{path} holds {len(sections)} libraries, which a viewer draws on one image. Choose one with "
                "`library_id`.",
                stacklevel=2,
            )
        with whole_or_nothing(Path(path)) as scratch:
            scratch.write_text(_geojson(sections, frames, result, scale), encoding="utf-8")
    if table is not adata:
        suffixes = file_suffixes((section.name for section in sections), r"\W")
        for section, frame in (pair for pair in zip(sections, frames, strict=True) if len(pair[1])):
            suffix = suffixes[section.name] if len(sections) > 1 or library_id else ""
            add_shapes(adata, table, f"{key}_outlines{suffix}", frame, section)


def _factor(section: Section, scale: float | str) -> float:
    if scale != "pixels":
        return check_number("scale", scale, 0, np.inf)
    if section.pixels is None:
        raise ValueError(
            "The positions are in µm, and the image's pixel is not known. Give the pixels to a µm as the scale."
        )
    return section.pixels


def outlines_by_library(adata: Any, key: str, scale: float | str) -> Iterator[tuple[str, str]]:
    """For each library, a file's name and its GeoJSON."""
    patches = Patches.of(adata, key, result := store.read(adata, key))
    suffixes = file_suffixes(places_of(adata, result, np.flatnonzero(result.leaves >= 0)).libraries.categories)
    for library, planes in groupby(sections_of(adata, result, library_id=list(suffixes)), lambda one: one.library):
        sections, suffix = list(planes), suffixes[library or next(iter(suffixes))]
        frames = [_frame(one, patches) for one in sections]
        yield f"outlines{suffix}.geojson", _geojson(sections, frames, result, scale)


def _frame(section: Section, patches: Patches) -> pd.DataFrame:
    rows = [
        (patches.titles[patches.regions[id]], patches.colours[patches.regions[id]], id, shape)
        for id, shape in sorted(outlines(section, patches.ids, fill=patches.fill).items())
    ]
    return pd.DataFrame(rows, columns=["name", "color", "patch", "geometry"])


def _geojson(sections: list[Section], frames: list[pd.DataFrame], result: Result, scale: float | str) -> str:
    features = [
        _feature(result.annotation.names.lineage(name), colour, int(id), polygon, section.name, _factor(section, scale))
        for section, frame in zip(sections, frames, strict=True)
        for name, colour, id, polygon in frame.to_numpy()
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def _feature(
    lineage: tuple[str, ...], colour: str, id: int, polygon: shapely.Polygon, library: str, scale: float
) -> dict[str, Any]:
    own = classification(lineage) | {"color": [round(255 * part) for part in to_rgb(colour)]}
    properties = {"objectType": "annotation", "name": lineage[-1], "classification": own, "patch": id} | (
        {"library_id": library} if library else {}
    )
    shape = shapely.geometry.polygon.orient(shapely.transform(polygon, lambda xy: xy * scale))
    return {"type": "Feature", "geometry": shape.__geo_interface__, "properties": properties}
