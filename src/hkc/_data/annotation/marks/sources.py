"""Tell what kind of marks the user passed."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from hkc._data import store
from hkc._data.annotation.marks.qupath import read_geojson, with_classes
from hkc._data.annotation.marks.shapes import Shape, named_only, shape_of
from hkc._data.annotation.marks.tables import ByLibrary, read_table
from hkc._data.annotation.names import Names
from hkc._data.annotation.steps import Mark
from hkc._data.read.spatialdata import is_spatialdata, shapes_among_spots
from hkc._text import open_text

if TYPE_CHECKING:
    from hkc._data.annotation.base import Assignments
    from hkc._data.annotation.marks.placing import Placing
    from hkc._types import Array


def read_marks(data: Any, marks: Any, placing: Placing, column: str | None = None) -> Mark:
    """`data` is the AnnData of `placing`, or the SpatialData that holds it."""
    obs, place = placing.adata.obs, "`marks`"
    if isinstance(marks, str) and marks in obs:
        values, known = store.names_set_aside(placing.adata, marks) or (obs[marks], Names())
        return Mark(placing.by_column(values, f"`.obs[{marks!r}]`"), known)
    if isinstance(marks, str) and is_spatialdata(data) and marks in data.shapes:
        marks, place = data.shapes[marks], f"`.shapes[{marks!r}]`"
    elif isinstance(marks, str | os.PathLike):
        if not (path := Path(marks).expanduser()).is_file():
            raise FileNotFoundError(f"{str(marks)!r} is neither a file nor a column of `.obs`, which has {list(obs)}.")
        marks, place = _from_file(path, placing, column), str(path)

    if isinstance(marks, pd.DataFrame) and "geometry" in marks:
        marks = _from_frame(data, marks, placing, place, column)
    if isinstance(marks, ByLibrary):
        parts = (replace(placing, library_id=library).by_ids(labels, place) for library, labels in marks.labels.items())
        return Mark([assignment for part in parts for assignment in part])
    if isinstance(marks, Mapping):
        return Mark(_from_dict(marks, placing), Names().knowing(marks))
    if isinstance(marks, list) and marks and isinstance(marks[0], Shape):
        shapes, known = with_classes(marks, placing.result.annotation.names)
        return Mark(placing.by_shapes(shapes), known)
    if isinstance(marks, pd.Series):
        whole = marks.index.equals(obs.index)
        return Mark(placing.by_column(marks, place) if whole else placing.by_ids(marks, place))
    raise TypeError(
        "`marks` must be a column of `.obs`, a dict from labels to masks, ids or geometries, shapes, another AnnData, "
        "or the path of "
        f"a file; got {type(marks).__name__}."
    )


def _from_file(path: Path, placing: Placing, column: str | None) -> list[Shape] | pd.Series | ByLibrary:
    if path.suffix.lower() in (".qpdata", ".qpproj"):
        raise ValueError(
            f"{path} is in QuPath's own format. Open it there, choose File > Export objects as GeoJSON, and pass that."
        )
    with open_text(path) as text:
        start = text.read(256).lstrip()[:1]
    return read_geojson(path, column) if start in ("{", "[") else read_table(path, placing, column)


def _from_frame(data: Any, frame: pd.DataFrame, placing: Placing, place: str, column: str | None) -> list[Shape]:
    geometries, library = np.asarray(frame["geometry"], object), None
    if "radius" in frame:
        geometries = shapely.buffer(geometries, frame["radius"].fillna(0).to_numpy(float))
    if is_spatialdata(data) and frame.attrs.get("transform"):
        libraries = {
            name: placing.rows_of(name)
            for name in placing.libraries.cat.categories
            if placing.library_id in (None, name)
        }
        geometries, library = shapes_among_spots(data, placing.adata, frame, geometries, libraries, placing.result)
    rows = frame.drop(columns="geometry").assign(**({"library_id": library} if library else {}), _=0).to_dict("records")
    return named_only([shape_of(row, geometry, column) for row, geometry in zip(rows, geometries, strict=True)], place)


def _from_dict(marks: Mapping[Any, Any], placing: Placing) -> Assignments:
    assignments: Assignments = []
    shapes = []
    for name, spots in marks.items():
        if not isinstance(name, str):
            raise TypeError(f"The keys of `marks` are the labels, and must be strings; got {name!r}.")
        values = _as_array(spots, placing)
        if values.dtype == bool:
            assignments += placing.by_mask(name, values)
        elif values.ndim == 1 and len(values) and values.dtype == object and shapely.is_geometry(values).all():
            shapes += [Shape(name, geometry) for geometry in values]
        elif values.ndim == 1 and (not len(values) or pd.api.types.infer_dtype(values) == "string"):
            assignments += placing.by_ids(pd.Series(name, values, object), f"the marks of {name!r}")
        else:
            raise TypeError(
                f"The marks of {name!r} must be a boolean mask, `obs_names` or Shapely geometries; got {values.dtype} "
                f"of shape {values.shape}. For row numbers, pass `adata.obs_names[rows]`."
            )
    return (placing.by_shapes(shapes) if shapes else []) + assignments


def _as_array(spots: Any, placing: Placing) -> Array:
    if isinstance(spots, pd.Series) and spots.dtype.kind == "b":
        mask = spots.fillna(False).to_numpy(bool)
        in_order = spots.index.equals(placing.adata.obs_names) or pd.api.types.is_integer_dtype(spots.index)
        return mask if in_order else np.asarray(spots.index[mask], object)
    if isinstance(spots, str | shapely.Geometry):
        return np.asarray([spots])
    return np.asarray(list(spots) if isinstance(spots, set | frozenset) else spots)
