"""The regions on the tissue."""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import shapely
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.transforms import Affine2D
from scipy.ndimage import gaussian_filter

from hkc._checks import check_integer, check_number
from hkc._data import store
from hkc._data.colours import FADED
from hkc._data.edits import recoloured
from hkc._data.regions import spots_of
from hkc._data.sections import Section, sections_of
from hkc.core.space.outlines import trace
from hkc.pl._common import INK, finish, legend_beside, literal
from hkc.pl._tissue import grid_shape, paint

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes

    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Split
    from hkc.pl._common import Save

#: Above the first, dots are saved as pixels; above the second, they are smaller than pixels.
_MAX_VECTOR_SPOTS, _MAX_DOTS = 6000, 60_000
_PANEL_INCHES = 4.5


class _Panels(list):
    """Axes that also answer as the first does, for code that expects one for a section with several planes."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self[0], name)


def hkc_spatial(
    adata: AnnData,
    key: str = "hkc",
    *,
    split: int | None = None,
    img: bool = True,
    img_res_key: str = "hires",
    size: float = 1.0,
    alpha: float | None = None,
    spatial_key: str | Sequence[str] | None = None,
    title: str | None = None,
    legend: bool = True,
    library_id: str | Sequence[str] | None = None,
    groups: Any = None,
    palette: str | Sequence[Any] | Mapping[str, Any] | None = None,
    outlines: bool = False,
    crop_coord: tuple[float, float, float, float] | None = None,
    rotation: float = 0,
    scalebar_dx: float | None = None,
    scalebar_units: str = "um",
    ncols: int | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | list[Axes] | None:
    """Draw the regions on the tissue, one panel a section, the same way up as Squidpy.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`.
    key
        Where the result is.
    split
        Draw a black line between the two sides of this split, 1 being the root, and a thin
        one where they meet other regions.
    img, img_res_key
        Whether to draw over the histology image, if there is one, and over which.
    size
        Factor on the size of the spots.
    alpha
        Opacity of the spots; by default 1, or 0.7 over an image.
    spatial_key
        Other positions than those that the result was made with. Planes of a third coordinate get a panel each.
    title
        Title of the panels; by default the section's name.
    legend
        Whether to list the regions.
    library_id
        The libraries to draw; by default the first 36. Many that lie side by side share one panel.
    groups
        Colour only these leaves or branches, as :func:`hkc.tl.annotate` takes them.
    palette
        A colour map's name, a list of colours, or a dict from labels or names to colours.
    outlines
        Draw each region's outline in place of its spots, so that the image shows.
    crop_coord
        Left, right, top and bottom of the part to show, in the unit of the positions.
    rotation
        Degrees to turn the picture, anticlockwise.
    scalebar_dx, scalebar_units
        As in Squidpy: draw a scale bar, where one unit of the positions has this length.
    ncols
        Panels in a row.
    ax
        Axes to draw on, one a section.
    show
        Show the figure instead of returning the axes; by default ``scanpy.settings.autoshow``.
    save
        As in Scanpy, True or a suffix for a file in ``scanpy.settings.figdir``. A `Path`, or a
        string with a folder in it, is taken as the file itself.
    """
    result = store.read(adata, key)
    sides = None if split is None else result.tree.splits[check_integer("split", split, 1, len(result.tree.splits)) - 1]
    check_number("size", size, 0, np.inf)
    find = partial(
        sections_of,
        adata,
        result,
        spatial_key=spatial_key,
        image_key=img_res_key if img else None,
        library_id=library_id,
    )
    sections = find(most=36 if ax is None else None)
    if ax is not None and np.size(np.array(ax, object)) != len(sections):
        sections = find(by_library=True)
    n_columns = grid_shape(len(sections))[1] if ncols is None else min(check_integer("ncols", ncols, 1), len(sections))
    turn = Affine2D().rotate_deg(-check_number("rotation", rotation, -360, 360, closed=True))
    if crop_coord is not None and (np.shape(crop_coord) != (4,) or (np.diff(crop_coord)[::2] <= 0).any()):
        raise ValueError(f"`crop_coord` must be (left, right, top, bottom), each pair rising, got {crop_coord}.")
    result = recoloured(result, palette)
    titles, hues, codes = result.titled
    wanted = codes >= 0 if groups is None else spots_of(result, groups)
    axes = _panels(sections, n_columns) if ax is None else list(np.ravel(np.array(ax, object)))
    if len(axes) != len(sections):
        raise ValueError(
            f"There are {len(sections)} section(s) to draw, and {len(axes)} axes. Pass one a section, or none."
        )

    codes = np.where(wanted | (codes < 0), codes, len(titles))
    colours = np.rint(255 * to_rgba_array([*hues, FADED, "#f2f2f2"])).astype(np.uint8)
    for panel, section in zip(axes, sections, strict=True):
        place = turn + panel.transData
        if section.image is not None:
            panel.imshow(section.image, extent=section.image_extent, cmap="gray", origin="upper", transform=place)
        if outlines:
            _draw_outlines(panel, place, section, np.where(wanted, codes, -1), colours)
        else:
            _draw_spots(panel, place, section, codes, colours, size, alpha)
        if sides is not None:
            _draw_split(panel, place, section, result.leaves, sides)
        corners = section.xy if crop_coord is None else np.array(list(product(crop_coord[:2], crop_coord[2:])))
        corners, margin = turn.transform(corners), section.diameter * (crop_coord is None)
        (left, top), (right, bottom) = corners.min(axis=0) - margin, corners.max(axis=0) + margin
        panel.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        if scalebar_dx is not None:
            from matplotlib_scalebar.scalebar import ScaleBar

            panel.add_artist(ScaleBar(scalebar_dx, scalebar_units, location="lower right", box_alpha=0.7))
        panel.set_title(literal(section.name if title is None else title))
        panel.set_axis_off()
    if legend:
        shown = {titles[code]: hues[code] for code in np.unique(codes[wanted]) if code >= 0}
        dots = [Line2D([], [], linestyle="", marker="o", markersize=8, color=colour) for colour in shown.values()]
        last = axes[-1] if ax is not None else axes[n_columns - 1]
        legend_beside(last, dots, shown, handletextpad=0.1, columnspacing=0.6, ncols=-(-len(shown) // 14))
    return finish(axes[0] if len(axes) == 1 else _Panels(axes), axes[0], "hkc_spatial", show, save)


def _panels(sections: list[Section], n_columns: int) -> list[Axes]:
    n_rows, inches = -(-len(sections) // n_columns), min(_PANEL_INCHES, 15 / n_columns)
    shape = np.max([section.size / section.size.max() for section in sections], axis=0).clip(0.5) * inches
    figure = plt.figure(figsize=(shape[0] * n_columns + 1.3, (shape[1] + 0.3) * n_rows), layout="compressed")
    return [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(len(sections))]


def _draw_spots(
    ax: Axes, place: Any, section: Section, leaves: Array, colours: Array, size: float, alpha: float | None
) -> None:
    alpha = (1.0 if section.image is None else 0.7) if alpha is None else alpha
    if len(section.rows) > _MAX_DOTS:
        picture = paint(section.grid(section.size.max() / 1000), leaves, colours)
        ax.imshow(picture, extent=section.extent, alpha=alpha, interpolation="nearest", origin="upper", transform=place)
        return
    diameter = size * section.diameter * (1 if section.image is None else 0.8)
    dots = EllipseCollection(diameter, diameter, 0, units="xy", offsets=section.xy, offset_transform=place)
    dots.set(facecolor=colours[leaves[section.rows]] / 255, linewidth=0, alpha=alpha)
    dots.set_rasterized(len(section.rows) > _MAX_VECTOR_SPOTS)
    ax.add_collection(dots)


def _draw_split(ax: Axes, place: Any, section: Section, leaves: Array, sides: Split) -> None:
    pixel = max(section.size.max() / 700, section.diameter / 8)
    grid = section.tissue(pixel)
    inside = grid >= 0
    left, right = (np.isin(leaves[grid], side) & (grid >= 0) for side in sides)
    others = (leaves[grid] >= 0) & (grid >= 0) & ~left & ~right
    blur = max(0.45 * section.diameter / pixel, 1)
    left, right, others = (gaussian_filter(part.astype(np.float32), blur) for part in (left, right, others))
    x, y = np.linspace(*section.extent[:2], grid.shape[1]), np.linspace(*section.extent[:1:-1], grid.shape[0])
    for lead, cover, width in ((left - right, left + right, 1.6), (left + right - others, left + right + others, 0.5)):
        field = np.ma.masked_where((cover < 0.5) | ~inside, lead)
        if field.count() and field.min() < 0 < field.max():
            ax.contour(x, y, field, [0], colors=INK, linewidths=width, transform=place)


def _draw_outlines(ax: Axes, place: Any, section: Section, codes: Array, colours: Array) -> None:
    for code, shape in trace(section, codes).items():
        # Drawn a little inside, so that both regions show along a border.
        rings = shapely.get_rings(shapely.get_parts(shape.buffer(-section.size.max() / 600)))
        lines = LineCollection(
            list(map(shapely.get_coordinates, rings)),
            colors=[colours[code] / 255],
            linewidths=1.3,
            transform=place,
        )
        ax.add_collection(lines)
