"""Find the spots that masks, ids and shapes mean, and refuse what seems meant for other tissue."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from hkc._checks import check_choice
from hkc._data.annotation.base import MISSING, as_names, assignments_of
from hkc._data.annotation.marks.checking import UNCHECKED, Checked
from hkc._data.annotation.marks.ids import Ids, in_bins_of
from hkc._data.annotation.marks.shapes import MICRONS, PIXELS, UNSAID, Shape
from hkc._data.annotation.marks.transform import Transform
from hkc._data.display.sections import drawable_rows, library_frames, places_of
from hkc._data.read.frames import Frame
from hkc._data.read.positions import is_stacked
from hkc.core.space.plane import Plane
from hkc.core.space.strokes import Canvas

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping

    from anndata import AnnData

    from hkc._data.annotation.base import Assignments
    from hkc._data.result.base import Result
    from hkc._types import Array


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
    #: A number, `MICRONS` or `PIXELS`.
    scale: float | str = 1.0
    width: float | None = None
    check: bool = True
    #: By library and plane. With the viewer's grid, a stroke hits the very spots that it hit there.
    grids: Mapping[tuple[str | None, float | None], Grid] = field(default_factory=dict)
    #: Gives some rows with their embedding, against which outlines are checked.
    embedding: Callable[[], tuple[Array, Array] | None] = lambda: None
    transform: Transform | None = None
    #: What the rows of a table of positions are: ``"points"`` or ``"outlines"``.
    geometry: str | None = None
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

    @cached_property
    def ids(self) -> Ids:
        """Those of the library's spots."""
        obs = self.adata.obs.filter(["cell_id", "barcode"]).iloc[self.rows_of(self.library_id)]
        study = self.library_id is None and "library_key" in self.result.params
        return Ids(obs, None if study else str(self.library_id or ""))

    @property
    def _missing(self) -> set[str]:
        return MISSING - {"None", *self.result.annotation.names}

    def are_spots(self, xy: Array) -> bool:
        """Whether nearly all of these points are the positions of spots."""
        plane = self._canvas(self.library_id, None).plane
        return bool((plane.nearest(xy, 0.05 * plane.diameter) >= 0).mean() > 0.9)

    def by_mask(self, name: str, mask: Array) -> Assignments:
        """A mask over all spots, or over those of the library."""
        rows = self.rows_of(self.library_id)
        if mask.shape not in ((self.adata.n_obs,), rows.shape):
            raise ValueError(
                f"The mask of {name!r} has shape {mask.shape}. It needs one entry for each of {len(rows)} spots."
            )
        found = rows[mask[rows] if len(mask) == self.adata.n_obs else mask]
        if name and self.check and not len(found):
            raise ValueError(f"The mask of {name!r} hits no spot. Check it, and `library_id`. {UNCHECKED}")
        return [(name, found)]

    def by_column(self, column: pd.Series, place: str) -> Assignments:
        """A column of ``.obs``."""
        rows = self.rows_of(self.library_id)
        if not (assignments := assignments_of(as_names(column.iloc[rows], self._missing), rows)) and self.check:
            raise ValueError(f"{place} names no spot. Check it, and `library_id`. {UNCHECKED}")
        return assignments

    def by_ids(self, names: pd.Series, place: object) -> Assignments:
        """Names by barcode. Joining sections adds the library to each barcode, which an export lacks."""
        names = in_bins_of(names.dropna(), self.ids.obs.index)
        (ids, spots), rows = self.ids.matched(names.index.astype(str)), self.rows_of(self.library_id)
        known, study = ids.isin(spots), self.ids.library is None
        way = "Name their library with `library_id`." if study else "Check that they are of this section."
        if spots[spots.duplicated()].isin(ids).any():
            raise ValueError(
                f"Several spots have the same id as one in {place}. Name a `library_id`, or make `obs_names` unique."
            )
        if self.check and (not known.any() or known.mean() < 0.5):
            raise ValueError(
                f"Only {known.sum()} of the {len(ids)} ids in {place} are spots: it has {list(ids[~known][:2])}, and "
                f"the spots are called {list(spots[:2])}. {way} {UNCHECKED}"
            )
        if not known.all():
            warnings.warn(
                f"{(~known).sum()} of the {len(ids)} ids in {place} are no spots here, such as {ids[~known][0]!r}.",
                stacklevel=4,
            )
        single = ~spots.duplicated()
        return assignments_of(
            as_names(names[known], self._missing), rows[single][spots[single].get_indexer(ids[known])]
        )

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
        scale, known = self._scale(shapes[0], canvas)
        parts: list[tuple[str, Any]] = []
        for name, geometry, *_ in shapes:
            if not np.isfinite(shapely.get_coordinates(geometry)).all():
                raise ValueError(f"A shape of {name!r} has a missing coordinate. Fix or drop it.")
            geometry = geometry if self.transform is None else shapely.transform(geometry, self.transform)
            parts += [(name, part) for part in canvas.parts(shapely.transform(geometry, lambda xy: xy / scale))]
        parts.sort(key=lambda part: -canvas.outer_area(part[1]))
        # A detected cell counts for the spot that it lies at, as a point does.
        small = shapes[0].detected * 4 * canvas.plane.diameter**2
        dots = [part.area < small or (part.geom_type == "Point" and not width) for _, part in parts]
        assignments = [
            (name, canvas.spots(part, width and width / scale))
            for (name, part), dot in zip(parts, dots, strict=True)
            if not dot
        ]
        assignments += canvas.votes([pair for pair, dot in zip(parts, dots, strict=True) if dot])
        if self.check and Checked(canvas, parts, assignments, scale, known, self.embedding).check():
            self._ask_for_unit(shapes[0], canvas, [part for _, part in parts])
        return assignments

    def frame(self, row: int) -> Frame:
        """That of the library of this spot."""
        return self._frames[self.libraries[row]]

    @cached_property
    def _frames(self) -> dict[str, Frame]:
        return {frame.name: frame for frame in library_frames(self.adata, self.result)}

    def _ask_for_unit(self, shape: Shape, canvas: Canvas, parts: list[Any]) -> None:
        """Shapes in pixels may land on the tissue as µm too."""
        if shape.unit not in (PIXELS, UNSAID) or self.scale != 1 or self.transform is not None:
            return
        if (pixels := (frame := self.frame(canvas.plane.rows[0])).pixels) == 1:
            return
        if shape.unit == PIXELS:
            doubt = "QuPath draws in pixels, and these positions are in another unit."
        elif (
            pixels
            and np.mean([canvas.cover(own) for own in shapely.transform(parts[:50], lambda xy: xy / pixels)]) > 0.8
        ):
            doubt = "The file does not say its unit, and the shapes lie on the tissue as pixels too."
        else:
            return
        way = (
            "For the instrument's image, pass `scale='pixels'`."
            if frame.pixels
            else "Pass its pixels to a µm as `scale`."
        )
        warnings.warn(f"{doubt} {way} If the shapes are in µm, pass `scale='microns'`.", stacklevel=6)

    def _scale(self, shape: Shape, canvas: Canvas) -> tuple[float, dict[float, str]]:
        """The units of the shapes to one of the positions, and the values that it could have by the data."""
        if not self.check and not isinstance(self.scale, str) and shape.unit != MICRONS and self.transform is None:
            return self.scale, {}
        frame, asked = self.frame(canvas.plane.rows[0]), self.scale
        if asked == 1 and self.transform is not None:
            asked = PIXELS if self.transform.from_file and frame.is_xenium else 1
        elif asked == 1 and shape.unit == MICRONS:
            asked = frame.microns or 1
        scale = {MICRONS: frame.microns, PIXELS: frame.pixels}[asked] if isinstance(asked, str) else asked
        if scale is None:
            raise ValueError(
                f"`scale={asked!r}` is not known for these positions. Pass a number, or for µm fill in "
                "`.obs['microns_per_unit']`."
            )
        return scale, {own: why for own, why in frame.known_scales.items() if own != scale}


def _depth(geometry: Any) -> float | None:
    return float(shapely.get_coordinates(geometry, include_z=True)[0, 2]) if geometry.has_z else None
