"""One section on one pair of axes, its scale bar, and several sections in one picture."""

from __future__ import annotations

import warnings
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import shapely
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy.ndimage import distance_transform_edt, gaussian_filter

from hkc._data.display.colours import FADED
from hkc._data.read.frames import MICRONS
from hkc.core.space.outlines import trace
from hkc.pl._common import INK, literal

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from matplotlib.axes import Axes
    from matplotlib.transforms import Affine2D

    from hkc._data.display.sections import Section
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Split


#: Above the first, dots are saved as pixels; above the second, they are smaller than pixels.
_MAX_VECTOR_SPOTS, _MAX_DOTS = 6000, 60_000


def grid_shape(n: int) -> tuple[int, int]:
    """Rows and columns for `n` panels."""
    columns = n if n <= 3 else int(np.ceil(np.sqrt(n)))
    return -(-n // columns), columns


def mosaic(sections: list[Section]) -> tuple[list[tuple[float, Array]], Array]:
    """Place sections side by side, each at most 1 long: a scale and a top left corner each, and the total size."""
    scales = [1 / section.size.max() for section in sections]
    sizes = np.array([section.size * scale for section, scale in zip(sections, scales, strict=True)])
    cell, gap, (n_rows, n_columns) = sizes.max(axis=0), 0.06, grid_shape(len(sections))
    corners = [(cell + gap) * divmod(i, n_columns)[::-1] + (cell - size) / 2 for i, size in enumerate(sizes)]
    return list(zip(scales, corners, strict=True)), (cell + gap) * (n_columns, n_rows) - gap


def mosaic_grid(sections: list[Section], pixels: int) -> Array:
    """`Section.grid` of all sections in one picture whose longer side has about `pixels`."""
    places, size = mosaic(sections)
    pixel = size.max() / pixels
    picture = np.full(np.ceil(size[::-1] / pixel).astype(int) + 3, -1)
    for section, (scale, corner) in zip(sections, places, strict=True):
        grid, (x, y) = section.grid(pixel / scale), (corner / pixel).astype(int)
        picture[y : y + grid.shape[0], x : x + grid.shape[1]] = grid
    return picture


def paint(grid: Array, leaves: Array, colours: Array) -> Array:
    """An RGBA picture of a grid, clear off the tissue."""
    picture = colours[leaves[grid]]
    picture[grid < 0] = (255, 255, 255, 0)
    return picture


def share_scale(axes: Sequence[Axes], sections: Sequence[Section]) -> None:
    """Widen each panel to the largest, in µm where those are known."""
    if len({section.microns is None for section in sections}) > 1:
        raise ValueError(f"Only some libraries have a unit, so they cannot share a scale. Fill in `.obs[{MICRONS!r}]`.")
    if len(sections) > 1 and sections[0].microns is None:
        warnings.warn(
            f"The libraries have no known unit, so they share a scale only if theirs is the same. Fill in "
            f"`.obs[{MICRONS!r}]`.",
            stacklevel=3,
        )
    factors = np.array([section.microns or 1 for section in sections])
    limits = np.array([(ax.get_xlim(), ax.get_ylim()) for ax in axes])
    largest = (np.ptp(limits, axis=2) * factors[:, None]).max(axis=0)
    for ax, (x, y), (width, height) in zip(axes, limits.mean(axis=2), largest / factors[:, None] / 2, strict=True):
        ax.set(xlim=(x - width, x + width), ylim=(y + height, y - height))


def scale_bar(ax: Axes, dx: float, units: str = "um", size: float | str = "small") -> None:
    """Under the panel, where it covers nothing. One unit of the positions is `dx` of `units`."""
    most = 0.3 * np.ptp(ax.get_xlim()) * dx
    lengths = np.array([1, 2, 5]) * 10 ** np.floor(np.log10(most))
    length, units = lengths[lengths <= most][-1], units.replace("um", "µm")
    text = f"{length / 1000:g} mm" if units == "µm" and length >= 1000 else f"{length:g} {units}"
    place = {"loc": "upper right", "bbox_to_anchor": (1, 0), "bbox_transform": ax.transAxes, "borderpad": 0.1}
    bar = AnchoredSizeBar(ax.transData, length / dx, text, frameon=False, fontproperties={"size": size}, **place)
    bar.size_bar.get_children()[0].set(linewidth=2, edgecolor=INK)
    ax.add_artist(bar).set_clip_on(False)


def rgba(colours: Sequence[Any] | Array) -> Array:
    """With two further rows: for spots that step back, and for those with no value."""
    return np.rint(255 * to_rgba_array([*colours, FADED, "#f2f2f2"])).astype(np.uint8)


class Panel(NamedTuple):
    """A section on its axes. `place` takes positions to the screen."""

    ax: Axes
    place: Any
    section: Section

    def frame(self, turn: Affine2D, crop_coord: Sequence[float] | None, title: str) -> None:
        """Show the section, or this part of it, after `turn`."""
        corners = self.section.xy if crop_coord is None else np.array(list(product(crop_coord[:2], crop_coord[2:])))
        corners, margin = turn.transform(corners), self.section.diameter * (crop_coord is None)
        (left, top), (right, bottom) = corners.min(axis=0) - margin, corners.max(axis=0) + margin
        self.ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", title=literal(title))
        self.ax.set_axis_off()

    def image(self, *, pale: bool) -> None:
        """The histology. No colour of a spot can be lost in a `pale` one."""
        pixels = np.asarray(self.section.image)
        options: dict[str, Any] = {"extent": self.section.image_extent, "origin": "upper", "transform": self.place}
        if pale:
            pixels = pixels[..., :3].mean(axis=2, dtype=np.float32) if pixels.ndim == 3 else pixels
            options |= {"vmin": -0.8 * float(pixels.max()), "vmax": float(pixels.max())}
        self.ax.imshow(pixels, cmap="gray", **options)

    def spots(self, codes: Array, colours: Array, size: float, alpha: float | None, *, whole: bool) -> None:
        """Each spot in the RGBA of its code. On a `whole` section, tiny dots grow, or they would look pale."""
        ax, place, section = self
        if len(section.rows) > _MAX_DOTS:
            picture = paint(section.grid(section.size.max() / 1000), codes, colours)
            options: dict[str, Any] = {"interpolation": "nearest", "origin": "upper", "transform": place}
            ax.imshow(picture, extent=section.extent, alpha=alpha, **options)
            return
        diameter = size * max(section.diameter, whole * min(section.size.max() / 220, 1.6 * section.diameter))
        dots = EllipseCollection(diameter, diameter, 0, units="xy", offsets=section.xy, offset_transform=place)
        dots.set(facecolor=colours[codes[section.rows]] / 255, linewidth=0, alpha=alpha)
        dots.set_rasterized(len(section.rows) > _MAX_VECTOR_SPOTS)
        ax.add_collection(dots)

    def outlines(self, codes: Array, colours: Array) -> None:
        """One thin line a border, from which each region's colour fades towards its inside."""
        ax, place, section = self
        for code, shape in trace(section, codes).items():
            polygons = [shapely.geometry.polygon.orient(part) for part in shape.geoms]
            rings, colour = list(map(shapely.get_coordinates, shapely.get_rings(polygons))), colours[code] / 255
            inside = Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
            ax.add_artist(PathPatch(inside, facecolor=colour, alpha=0.15, linewidth=0, transform=place))
            for width, alpha in ((9, 0.25), (6, 0.35), (3.2, 1)):
                band = PathPatch(inside, fill=False, edgecolor=colour, linewidth=width, alpha=alpha, joinstyle="round")
                band.set_transform(place)
                ax.add_artist(band).set_clip_path(inside, place)
                band.set_clip_box(ax.bbox)
            ax.add_collection(LineCollection(rings, colors=INK, linewidths=0.3, transform=place))

    def split(self, leaves: Array, sides: Split) -> None:
        """A thick line between the two sides, and a thin one around both."""
        ax, place, section = self
        pixel = max(section.size.max() / 700, section.diameter / 8)
        grid = section.tissue(pixel)
        inside = grid >= 0
        left, right = (np.isin(leaves[grid], side) & (grid >= 0) for side in sides)
        others = (leaves[grid] >= 0) & (grid >= 0) & ~left & ~right
        blur = max(0.45 * section.diameter / pixel, 1)
        left, right, others = (gaussian_filter(part.astype(np.float32), blur) for part in (left, right, others))
        x, y = np.linspace(*section.extent[:2], grid.shape[1]), np.linspace(*section.extent[:1:-1], grid.shape[0])
        for lead, cover, width in (
            (left - right, left + right, 1.6),
            (left + right - others, left + right + others, 0.5),
        ):
            field = np.ma.masked_where((cover < 0.5) | ~inside, lead)
            if field.count() and field.min() < 0 < field.max():
                ax.contour(x, y, field, [0], colors=INK, linewidths=width, transform=place)

    def labels(self, codes: Array, titles: Mapping[int, str]) -> None:
        """Write each title at the point that lies deepest in its region."""
        ax, place, section = self
        grid = section.tissue(section.size.max() / 200)
        picture = np.pad(np.where(grid < 0, -1, codes[grid]), 1, constant_values=-1)
        rows, columns, free = *np.indices(picture.shape), np.ones(picture.shape)
        sizes = np.bincount(picture.ravel() + 1, minlength=max(titles, default=0) + 2)[1:]
        for code in sorted((code for code in titles if sizes[code]), key=lambda code: sizes[code]):
            depth = distance_transform_edt(picture == code) * free
            y, x = np.unravel_index(depth.argmax(), depth.shape)
            free[(abs(rows - y) < 8) & (abs(columns - x) < 8 + 3 * len(titles[code]))] *= 0.05
            x, y = np.take(section.extent, [0, 3]) + (np.array([x, y]) - 0.5) / grid.shape[::-1] * section.size
            style: dict[str, Any] = {"path_effects": [withStroke(linewidth=2, foreground="white")], "clip_on": True}
            ax.text(
                x, y, literal(titles[code]), ha="center", va="center", size=8, weight="bold", transform=place, **style
            )
