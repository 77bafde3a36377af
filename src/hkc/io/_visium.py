"""Visium and Visium HD, from Space Ranger 1 to 4."""

from __future__ import annotations

import io
import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
from matplotlib.image import imread

from hkc._data.read.units import VISIUM, lattice_microns
from hkc._text import naming_damage, open_bytes, read_json
from hkc.io._frames import read_frame
from hkc.io._tables import join, with_unit
from hkc.io._tenx import matrix_path, read_features

if TYPE_CHECKING:
    from pathlib import Path

    from anndata import AnnData

    from hkc._types import Array
    from hkc.io._bundles import Bundle

_COLUMNS = ("barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres")


def read_visium(files: Bundle) -> AnnData:
    """Spots, bins or segmented cells, placed in the pixels of the full-resolution image."""
    if files.anchor.unit == "cells":
        table, expected = _centroids(path := files.need("segments")), None
    else:
        numbers = {"x": _COLUMNS[5:], "y": _COLUMNS[4:5], **{name: (name,) for name in _COLUMNS[1:4]}}
        table = read_frame(
            path := files.need("spots"), numbers, {"barcode": ("barcode", "barcodes", "")}, _COLUMNS
        ).set_index("barcode")
        expected = np.zeros(len(table), bool)  # the table lists the whole slide
    adata = join(read_features(files), matrix_path(files), table, path, expected=expected, lenient=expected is None)
    images = {kind: _image(image) for kind in ("hires", "lowres") if (image := files.get(kind))}
    scales = {}
    if images and files.get("scales") is None:
        warnings.warn(f"Without scalefactors_json.json, the image of {files.name} cannot be placed.", stacklevel=3)
    elif (place := files.get("scales")) is not None:
        with naming_damage(place):
            scales = {name: value for name, value in read_json(place).items() if value is not None}
    adata.uns["spatial"] = {files.name: {"images": images, "scalefactors": scales}}
    microns = scales.get("microns_per_pixel")
    known = isinstance(microns, int | float) and microns > 0
    return with_unit(adata, microns if known else lattice_microns(adata.obs, adata.obsm["spatial"], VISIUM))


def _image(path: Path) -> Array:
    with open_bytes(path) as raw, naming_damage(path):
        return imread(io.BytesIO(raw.read()), "png" if ".png" in path.name.lower() else "jpeg")


def _centroids(path: Path) -> pd.DataFrame:
    with naming_damage(path):
        features = read_json(path)["features"]
        ids = [feature["properties"]["cell_id"] for feature in features]
        shapes = [shapely.geometry.shape(feature["geometry"]) for feature in features]
    centres = shapely.centroid(shapes)
    barcodes = [f"cellid_{int(id):09d}-1" if str(id).isdigit() else id for id in ids]
    return pd.DataFrame(
        {"x": shapely.get_x(centres), "y": shapely.get_y(centres), "area": shapely.area(shapes)}, barcodes
    )
