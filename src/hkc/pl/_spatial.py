"""The regions on the tissue."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import EllipseCollection
from matplotlib.lines import Line2D
from scipy.ndimage import distance_transform_edt, gaussian_filter

from hkc._checks import check_integer, check_number
from hkc._data import store
from hkc._data.colours import leaf_colours
from hkc.pl._common import INK, finish, literal
from hkc.pl._tissue import Section, grid_shape, paint, sections_of

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes

    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Split
    from hkc.pl._common import Save

#: Above the first, dots are saved as pixels; above the second, they are smaller than pixels.
_MAX_VECTOR_SPOTS, _MAX_DOTS = 6000, 60_000
_PANEL_INCHES = 4.5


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
        Other positions than those that the result was made with. A third coordinate is not drawn.
    title
        Title of the panels; by default the section's name.
    legend
        Whether to list the regions.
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
    sections = sections_of(adata, result, spatial_key=spatial_key, image_key=img_res_key if img else None)
    axes = _panels(sections) if ax is None else list(np.ravel(np.array(ax, object)))
    if len(axes) != len(sections):
        raise ValueError(
            f"There are {len(sections)} section(s) to draw, and {len(axes)} axes. Pass one a section, or none."
        )

    titles = result.titles
    groups = {name: tuple(leaf for leaf, other in enumerate(titles) if other == name) for name in titles}
    colours = leaf_colours(result)
    for group in groups.values():
        colours[list(group)] = colours[result.colours.index(result.colour_of(group))]
    for panel, section in zip(axes, sections, strict=True):
        _draw_spots(panel, section, result.leaves, colours, size, alpha)
        if sides is not None:
            _draw_split(panel, section, result.leaves, sides)
        panel.set(xlim=section.extent[:2], ylim=section.extent[2:], aspect="equal")
        panel.set_title(literal(section.name if title is None else title))
        panel.set_axis_off()
    if legend:
        shown = {name: colours[group[0]] / 255 for name, group in groups.items() if result.sizes[list(group)].any()}
        dots = [Line2D([], [], linestyle="", marker="o", markersize=8, color=colour) for colour in shown.values()]
        last = axes[-1] if ax is not None else axes[grid_shape(len(axes))[1] - 1]
        place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": -(-len(shown) // 14)}
        last.legend(dots, map(literal, shown), frameon=False, handletextpad=0.1, columnspacing=0.6, **place)
    return finish(axes[0] if len(axes) == 1 else axes, axes[0], "hkc_spatial", show, save)


def _panels(sections: list[Section]) -> list[Axes]:
    n_rows, n_columns = grid_shape(len(sections))
    shape = np.max([section.size / section.size.max() for section in sections], axis=0).clip(0.5) * _PANEL_INCHES
    figure = plt.figure(figsize=(shape[0] * n_columns + 1.3, (shape[1] + 0.3) * n_rows), layout="compressed")
    return [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(len(sections))]


def _draw_spots(ax: Axes, section: Section, leaves: Array, colours: Array, size: float, alpha: float | None) -> None:
    if section.image is not None:
        ax.imshow(section.image, extent=section.image_extent, cmap="gray", origin="upper")
    alpha = (1.0 if section.image is None else 0.7) if alpha is None else alpha
    if len(section.rows) > _MAX_DOTS:
        picture = paint(section.grid(section.size.max() / 1000), leaves, colours)
        ax.imshow(picture, extent=section.extent, alpha=alpha, interpolation="nearest", origin="upper")
        return
    diameter = size * section.diameter * (1 if section.image is None else 0.8)
    dots = EllipseCollection(diameter, diameter, 0, units="xy", offsets=section.xy, offset_transform=ax.transData)
    dots.set(facecolor=colours[leaves[section.rows]] / 255, linewidth=0, alpha=alpha)
    dots.set_rasterized(len(section.rows) > _MAX_VECTOR_SPOTS)
    ax.add_collection(dots)


def _draw_split(ax: Axes, section: Section, leaves: Array, sides: Split) -> None:
    pixel = max(section.size.max() / 700, section.diameter / 8)
    # Growing the tissue and shrinking it again closes the gaps between sparse cells.
    grid = section.grid(pixel, reach=2.5)
    inside = distance_transform_edt(grid >= 0) * pixel > 1.8 * section.spacing if (grid < 0).any() else grid >= 0
    left, right = (np.isin(leaves[grid], side) & (grid >= 0) for side in sides)
    others = (leaves[grid] >= 0) & (grid >= 0) & ~left & ~right
    blur = max(0.45 * section.diameter / pixel, 1)
    left, right, others = (gaussian_filter(part.astype(np.float32), blur) for part in (left, right, others))
    x, y = np.linspace(*section.extent[:2], grid.shape[1]), np.linspace(*section.extent[:1:-1], grid.shape[0])
    for lead, cover, width in ((left - right, left + right, 1.6), (left + right - others, left + right + others, 0.5)):
        field = np.ma.masked_where((cover < 0.5) | ~inside, lead)
        if field.count() and field.min() < 0 < field.max():
            ax.contour(x, y, field, [0], colors=INK, linewidths=width)
