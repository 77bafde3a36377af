"""Regions as shapes for other programs."""

from __future__ import annotations

import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.colors import to_rgb

from hkc._checks import check_number
from hkc._data import store
from hkc._data.sections import sections_of
from hkc._data.spatialdata import add_shapes, plain_table
from hkc._files import whole_or_nothing
from hkc.core.space.outlines import trace


def write_outlines(
    adata: Any,
    path: str | Path | None = None,
    key: str = "hkc",
    *,
    library_id: str | None = None,
    scale: float = 1.0,
    table_key: str | None = None,
) -> None:
    """Write each connected piece of each region as a polygon with its holes.

    The GeoJSON has QuPath's layout for annotations. A region's name, or else its label, is in
    ``properties.classification.name``, beside its colour.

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
        Factor on the positions in the file. QuPath reads pixels of the full image, so for positions
        in µm pass the pixels to a µm.
    table_key
        The table of a SpatialData that has several.
    """
    table = plain_table(adata, table_key)
    result, scale = store.read(table, key), check_number("scale", scale, 0, np.inf)
    if path is None and table is adata:
        raise ValueError("An AnnData cannot hold shapes. Name the `path` of a GeoJSON file.")
    (titles, colours, codes), sections = result.titled, sections_of(table, result, library_id=library_id)
    frames = []
    for section in sections:
        rows = [
            (titles[code], colours[code], piece)
            for code, shape in trace(section, codes).items()
            for piece in shape.geoms
        ]
        frames.append(pd.DataFrame(rows, columns=["name", "color", "geometry"]))
    if path is not None:
        if len(sections) > 1:
            warnings.warn(
                f"{path} holds {len(sections)} libraries, which a viewer draws on one image. Choose one with "
                "`library_id`.",
                stacklevel=2,
            )
        features = [
            _feature(name, colour, piece, section.name, scale)
            for section, frame in zip(sections, frames, strict=True)
            for name, colour, piece in frame.to_numpy()
        ]
        with whole_or_nothing(Path(path)) as scratch:
            scratch.write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8")
    if table is not adata:
        for section, frame in zip(sections, frames, strict=True):
            suffix = re.sub(r"\W", "_", f"_{section.name}") if len(sections) > 1 or library_id else ""
            add_shapes(adata, table, f"{key}_outlines{suffix}", frame, section)


def _feature(name: str, colour: str, piece: shapely.Polygon, library: str, scale: float) -> dict[str, Any]:
    classification = {"name": name, "color": [round(255 * part) for part in to_rgb(colour)]}
    properties = {"objectType": "annotation", "name": name, "classification": classification} | (
        {"library_id": library} if library else {}
    )
    shape = shapely.geometry.polygon.orient(shapely.transform(piece, lambda xy: xy * scale))
    return {"type": "Feature", "geometry": shape.__geo_interface__, "properties": properties}
