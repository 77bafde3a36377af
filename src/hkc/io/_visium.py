"""Visium and Visium HD, from Space Ranger 1 to 4."""

from __future__ import annotations

import io
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.image import imread

from hkc._data.read.frames import MICRONS, VISIUM, lattice_microns
from hkc._data.read.slots import LIBRARY
from hkc._text import Table, naming_damage, open_bytes, read_json
from hkc.io._bundles import list_files
from hkc.io._frames import find_column, read_frame
from hkc.io._matrices import matrix_path, read_features
from hkc.io._tables import join, with_unit

if TYPE_CHECKING:
    from collections.abc import Mapping
    from pathlib import Path

    from anndata import AnnData

    from hkc._types import Array
    from hkc.io._bundles import Bundle

_COLUMNS = ("barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres")


def read_visium(files: Bundle) -> AnnData:
    """Spots, bins or segmented cells, placed in the pixels of the full-resolution image."""
    if files.anchor.unit == "cells":
        table = _centroids(path := files.need("segments"))
        adata = join(read_features(files), matrix_path(files), table, path, lenient=True)
    else:
        adata = _read_spots(files, files.need("spots"))
    entry = _library_entry(files.name, {role: files.get(role) for role in ("hires", "lowres", "scales")})
    adata.uns["spatial"] = {files.name: entry}
    return with_unit(adata, _microns(entry, adata.obs, adata.obsm["spatial"]))


def read_aggr(files: Bundle) -> AnnData:
    """The output of ``spaceranger aggr``. A barcode ends in its library's row of ``aggregation.csv``."""
    adata, listing = _read_spots(files, path := files.need("aggr")), path.with_name("aggregation.csv")
    numbers = adata.obs_names.str.extract(r"-(\d+)$")[0].astype(float).fillna(0).to_numpy(int) - 1
    if not listing.is_file():
        raise FileNotFoundError(f"{path} is from `spaceranger aggr`, and needs its aggregation.csv beside it.")
    table = Table.of_text(listing, lambda fields: any(field.endswith(".h5") for field in fields))
    column = find_column(table.header, ("library_id", "sample_id"), listing)
    names = [table.fields(number, line)[column] for number, line in table.lines]
    if numbers.min() < 0 or numbers.max() >= len(names) or len(set(names)) < len(names):
        raise ValueError(
            f"{listing} lists {names}, which does not fit the barcodes of `spaceranger aggr`. Use its own."
        )
    adata.obs[LIBRARY] = pd.Categorical.from_codes(numbers, names).remove_unused_categories()
    adata.uns["spatial"], microns = {}, np.full(adata.n_obs, np.nan)
    for name, rows in adata.obs.groupby(LIBRARY, observed=True).indices.items():
        folder = path.parent / "spatial" / name
        found = {file.role: file.path for file in (list_files(folder, 0) if folder.is_dir() else ())}
        adata.uns["spatial"][name] = entry = _library_entry(name, found)
        microns[rows] = _microns(entry, adata.obs.iloc[rows], adata.obsm["spatial"][rows]) or np.nan
    adata.obs[MICRONS] = microns
    return adata


def _read_spots(files: Bundle, path: Path) -> AnnData:
    numbers = {"x": _COLUMNS[5:], "y": _COLUMNS[4:5], **{name: (name,) for name in _COLUMNS[1:4]}}
    table = read_frame(path, numbers, {"barcode": ("barcode", "barcodes", "")}, _COLUMNS).set_index("barcode")
    expected = np.zeros(len(table), bool)  # the table lists the whole slide
    return join(read_features(files), matrix_path(files), table, path, expected=expected)


def _library_entry(name: str, paths: Mapping[str, Path | None]) -> dict[str, Any]:
    """The images and the scale factors, as Scanpy keeps them."""
    images, scales = {kind: _image(image) for kind in ("hires", "lowres") if (image := paths.get(kind))}, {}
    if (place := paths.get("scales")) is not None:
        with naming_damage(place):
            scales = {name: value for name, value in read_json(place).items() if value is not None}
    elif images:
        warnings.warn(f"Without scalefactors_json.json, the image of {name} cannot be placed.", stacklevel=4)
    return {"images": images, "scalefactors": scales}


def _microns(entry: Mapping[str, Any], obs: pd.DataFrame, xy: Array) -> float | None:
    microns = entry["scalefactors"].get("microns_per_pixel")
    return microns if isinstance(microns, int | float) and microns > 0 else lattice_microns(obs, xy, VISIUM)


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
