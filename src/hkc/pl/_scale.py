"""Panels on one scale, and the bar that says which."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from hkc._data.read.frames import MICRONS
from hkc.pl._common import INK

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes

    from hkc._data.display.sections import Section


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
