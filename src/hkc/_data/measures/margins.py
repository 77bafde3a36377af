"""Distances to a border in each library of an AnnData, and a stored margin with its samples."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hkc._data import store
from hkc._data.annotation.base import as_names
from hkc._data.display.sections import library_frames
from hkc._data.read.frames import MICRONS, tiled_sections
from hkc._data.read.slots import obs_column, sections_by
from hkc._data.result.margin import Margin
from hkc._data.result.regions import spots_of
from hkc.core.space.distances import SPECK, signed_distances

if TYPE_CHECKING:
    from anndata import AnnData

    from hkc._data.result.base import Result
    from hkc._types import Array

#: A region with more tiny holes than this, and than one in a hundred of its spots, is speckled.
_SPECKS = 10


def border_distances(adata: AnnData, result: Result, region: Any, rows: Array, least: int = 1) -> Array:
    """For all spots, in the unit of the positions. Raises if there is no border."""
    inside, distances, specks = spots_of(result, region), np.full(adata.n_obs, np.nan), 0
    for fields in tiled_sections(library_frames(adata, result, rows), result.params.get("batch_key")):
        own, xy = np.concatenate([field.rows for field in fields]), np.vstack([field.xy for field in fields])
        distances[own], holes = signed_distances(xy, inside[own], least)
        specks += holes
    if specks > max(_SPECKS, inside.sum() / 100):
        warnings.warn(
            f"{region!r} is speckled: it has {specks} holes of fewer than {SPECK} spots, and each makes a border, so "
            f"its core does not lie deep. Smooth the labels, or pass `min_obs={SPECK}` to `hkc.tl.margin`.",
            stacklevel=3,
        )
    if np.isnan(distances).all():
        strays = f" Fewer than {least} spots make none: see `min_obs`." * (least > 1)
        raise ValueError(
            f"{region!r} has no border with another region in any library. Choose another `region`.{strays}"
        )
    return distances


class Unit(NamedTuple):
    """What distances are given in."""

    name: str
    #: For each spot, how many go to one unit of its position.
    factors: Array
    #: The usual distance between adjacent spots.
    spacing: float

    @classmethod
    def of(cls, adata: AnnData, result: Result, rows: Array) -> Unit:
        """µm if all libraries know them. Raises if only some do, and warns if their own units seem to differ."""
        factors, microns, spacings = np.ones(adata.n_obs), {}, []
        for frame in library_frames(adata, result, rows):
            microns[frame.name], factors[frame.rows] = frame.microns, frame.microns or 1
            spacings.append(frame.diameter * (frame.microns or 1))
        if (unknown := [name for name, value in microns.items() if value is None]) and len(unknown) < len(microns):
            raise ValueError(
                f"The libraries {unknown[:5]} have no unit, and the others do. Fill in `.obs[{MICRONS!r}]`."
            )
        if unknown and max(spacings) > 1.1 * min(spacings):
            warnings.warn(
                "The libraries' spots are not equally far apart, so their units may differ. Give the µm of one unit in "
                f"`.obs[{MICRONS!r}]`, even if that is 1.",
                stacklevel=3,
            )
        return cls("" if unknown else "µm", factors, float(np.median(spacings)))


def samples_of(adata: AnnData, result: Result, sample_key: str, distances: Array) -> pd.Categorical:
    """The sample of each spot that has a distance: by `sample_key`, or else by its library."""
    rows, codes = np.flatnonzero(np.isfinite(distances)), np.full(adata.n_obs, -1)
    found = sections_by(adata, sample_key or result.params.get("library_key"), rows, "sample_key")
    codes[rows] = found.codes
    return pd.Categorical.from_codes(codes, found.categories.astype(str))


def read_margin(adata: AnnData, key: str, result: Result) -> Margin:
    """Raises if there is none."""
    if (measure := store.read_measure(adata, key, "margin", result)) is None:
        raise KeyError(f"{key!r} has no margin, or its labels have changed since. Call `hkc.tl.margin`.")
    return Margin.of(measure.values, measure.details)


def composition_of(adata: AnnData, result: Result, margin: Margin, column: str | None) -> pd.DataFrame:
    """By the titles of `result`, or by a column of ``.obs``."""
    if column is None:
        classes = pd.Categorical.from_codes(result.titled.codes, result.titled.titles)
    elif len((classes := as_names(obs_column(adata, column, "column"))).categories) > 1000:
        raise ValueError(f"`.obs[{column!r}]` has {len(classes.categories)} values. Choose a column of categories.")
    return margin.composition(samples_of(adata, result, margin.sample_key, margin.distances), classes)
