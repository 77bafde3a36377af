"""Find the spots that masks, ids and shapes mean, and refuse what seems meant for other tissue."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from hkc._checks import check_choice
from hkc._data.annotation.base import as_names, assignments_of
from hkc._data.display.sections import drawable_rows, places_of
from hkc._data.read.places import is_stacked
from hkc.core.space.plane import Plane
from hkc.core.space.strokes import Canvas

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from hkc._data.annotation.base import Assignments
    from hkc._data.annotation.marks.files import Shape
    from hkc._data.result.base import Result
    from hkc._types import Array

_UNCHECKED = "To apply them as they are, pass `check=False`."


class Grid(NamedTuple):
    """The whole numbers to which the viewer rounds a section's positions."""

    left: float
    top: float
    #: Steps to one unit of the positions.
    zoom: float

    def steps(self, xy: Array) -> Array:
        """The rounded positions."""
        return np.rint((xy - self[:2]) * self.zoom)


@dataclass(frozen=True)
class Placing:
    """The AnnData that is marked, and the arguments of :func:`hkc.tl.mark`."""

    adata: AnnData
    result: Result
    library_id: str | None = None
    scale: float = 1.0
    width: float | None = None
    check: bool = True
    #: By library and plane. With the viewer's grid, a stroke hits the very spots that it hit there.
    grids: Mapping[tuple[str | None, float | None], Grid] = field(default_factory=dict)
    _canvases: dict[tuple[str | None, float | None], Canvas] = field(default_factory=dict)

    @cached_property
    def libraries(self) -> pd.Series:
        """The library of each spot that can be drawn on, by its row."""
        rows = drawable_rows(self.adata, self.result)
        return pd.Series(places_of(self.adata, self.result, rows).libraries.rename_categories(str), rows)

    def rows_of(self, library: str | None) -> Array:
        """The spots of a library; all for None."""
        if library is None:
            return np.arange(self.adata.n_obs)
        check_choice("library_id", str(library), list(self.libraries.cat.categories))
        return self.libraries.index[self.libraries == str(library)].to_numpy()

    def by_mask(self, name: str, mask: Array) -> Assignments:
        """A mask over all spots, or over those of the library."""
        rows = self.rows_of(self.library_id)
        if mask.shape not in ((self.adata.n_obs,), rows.shape):
            raise ValueError(
                f"The mask of {name!r} has shape {mask.shape}. It needs one entry for each of {len(rows)} spots."
            )
        found = rows[mask[rows] if len(mask) == self.adata.n_obs else mask]
        if name and self.check and not len(found):
            raise ValueError(f"The mask of {name!r} hits no spot. Check it, and `library_id`. {_UNCHECKED}")
        return [(name, found)]

    def by_column(self, column: pd.Series, place: str) -> Assignments:
        """A column of ``.obs``."""
        rows = self.rows_of(self.library_id)
        if not (assignments := assignments_of(as_names(column.iloc[rows]), rows)) and self.check:
            raise ValueError(f"{place} names no spot. Check it, and `library_id`. {_UNCHECKED}")
        return assignments

    def by_ids(self, names: pd.Series, place: object) -> Assignments:
        """Names by barcode. Joining sections adds the library to each barcode, which an export lacks."""
        names = names.dropna()
        ids, rows = names.index.astype(str), self.rows_of(self.library_id)
        spots = self.adata.obs_names[rows]
        if self.library_id is not None and not ids.isin(spots).all():
            library = re.escape(str(self.library_id))
            spellings = (
                spots.str.replace(added, "", regex=True) for added in (rf"[-_:]{library}$|^{library}[-_:]", "-[^-]*$")
            )
            spots = max((spots, *spellings), key=lambda spelling: ids.isin(spelling).sum())
        known, study = ids.isin(spots), self.library_id is None and "library_key" in self.result.params
        way = "Name their library with `library_id`." if study else "Check that they are of this section."
        if spots[spots.duplicated()].isin(ids).any():
            raise ValueError(
                f"Several spots have the same id as one in {place}. Name a `library_id`, or make `obs_names` unique."
            )
        if self.check and (not known.any() or known.mean() < 0.5):
            raise ValueError(
                f"Only {known.sum()} of the {len(ids)} ids in {place} are spots: it has {list(ids[~known][:2])}, and "
                f"the spots are called {list(spots[:2])}. {way} {_UNCHECKED}"
            )
        if not known.all():
            warnings.warn(
                f"{(~known).sum()} of the {len(ids)} ids in {place} are no spots here, such as {ids[~known][0]!r}.",
                stacklevel=4,
            )
        single = ~spots.duplicated()
        return assignments_of(as_names(names[known]), rows[single][spots[single].get_indexer(ids[known])])

    def by_shapes(self, shapes: list[Shape], width: float | None = None) -> Assignments:
        """Outlines from the largest to the smallest, then lines and points. A shape with a z marks one plane."""
        assignments: Assignments = []
        places = [(shape.library, _depth(shape.geometry)) for shape in shapes]
        # A library's name in a file means nothing to a single section.
        alone = len(self.libraries.cat.categories) == 1 and len({shape.library for shape in shapes}) == 1
        for library, z in dict.fromkeys(places):
            if None in (library, self.library_id) or library == str(self.library_id):
                if (key := (self.library_id or (None if alone else library), z)) not in self._canvases:
                    self._canvases[key] = self._canvas(*key)
                own = [shape for shape, place in zip(shapes, places, strict=True) if place == (library, z)]
                assignments += self._draw(own, self._canvases[key], width or self.width)
        if not assignments and self.check:
            raise ValueError(f"No shape belongs to the library {self.library_id!r}. Check `library_id`.")
        return assignments

    def _canvas(self, library: str | None, z: float | None) -> Canvas:
        rows, codes = self.libraries.index.to_numpy(), self.libraries.cat.codes.to_numpy()
        xy = np.asarray(places_of(self.adata, self.result, rows).xy)
        if library is None and codes.any() and is_stacked(xy, 0 * codes, self.libraries, np.arange(len(rows))):
            raise ValueError(
                "The libraries lie on top of each other, so shapes belong to one of them. Name it with `library_id`: "
                f"one of {list(self.libraries.cat.categories[:12])}."
            )
        own = np.isin(rows, self.rows_of(library))
        if z is not None and xy.shape[1] == 3:
            away = np.abs(xy[:, 2] - z)
            own &= away == away[own].min()
        xy, grid = xy[own, :2], self.grids.get((library, z))
        return Canvas(Plane(rows[own], xy if grid is None else grid.steps(xy) / grid.zoom + grid[:2]))

    def _draw(self, shapes: list[Shape], canvas: Canvas, width: float | None) -> Assignments:
        parts: list[tuple[str, Any]] = []
        for name, geometry, *_ in shapes:
            if not np.isfinite(shapely.get_coordinates(geometry)).all():
                raise ValueError(f"A shape of {name!r} has a missing coordinate. Fix or drop it.")
            parts += [(name, part) for part in canvas.parts(shapely.transform(geometry, lambda xy: xy / self.scale))]
        parts.sort(key=lambda part: -canvas.outer_area(part[1]))
        assignments = [(name, canvas.spots(part, width and width / self.scale)) for name, part in parts]
        if self.check:
            _check_fit(canvas, parts, assignments, self.scale)
        return assignments


def _depth(geometry: Any) -> float | None:
    return float(shapely.get_coordinates(geometry, include_z=True)[0, 2]) if geometry.has_z else None


def _check_fit(canvas: Canvas, parts: list[tuple[str, Any]], assignments: Assignments, scale: float) -> None:
    if not parts:
        raise ValueError("The shapes are empty. Draw some.")
    cover = np.array([canvas.cover(part) for _, part in parts])
    hit = {name for name, rows in assignments if len(rows)}
    missed = [name for name in dict.fromkeys(name for name, _ in assignments) if name not in hit]
    # An outline may fall between the spots of an array. That is no sign of another unit if the others fit.
    between = len(hit) > len(missed) and all(
        share > 0.5 for (name, _), share in zip(parts, cover, strict=True) if name in missed
    )
    # A wide loop around much of the tissue is mostly glass too.
    loose = (
        all(len(rows) for _, rows in assignments)
        and sum(len(rows) for _, rows in assignments) > len(canvas.plane.rows) / 4
    )
    if (missed and not between) or (cover.mean() < 0.5 and not loose):
        drawn, tissue = shapely.total_bounds([part for _, part in parts]) * scale, canvas.bounds
        ratio = np.abs(drawn).max() / max(np.abs(tissue).max(), 1e-30)
        fault = f"The shapes of {missed} hit no spot" if missed else "The shapes mostly miss the tissue"
        raise ValueError(
            f"{fault}. They span {_span(drawn)}, and the spots {_span(tissue)}. If they are in another unit, pass "
            f"`scale`: their units to one of the positions, perhaps near {ratio:.2g}. If they are of another section, "
            f"pass `library_id`. {_UNCHECKED}"
        )
    if missed:
        warnings.warn(f"The shapes of {missed} lie between the spots, and mark none.", stacklevel=6)
    elif cover.mean() < 0.5:
        warnings.warn(
            "The shapes lie mostly beside the tissue. Check their unit (`scale`) and their library.", stacklevel=6
        )


def _span(bounds: Array) -> str:
    return f"x {bounds[0]:.5g} to {bounds[2]:.5g} and y {bounds[1]:.5g} to {bounds[3]:.5g}"
