"""Colours that follow the tree: hue says which branch, lightness parts its neighbours.

They are placed in Oklab (Ottosson 2020), where equal steps look about equal.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import to_hex, to_rgba_array

if TYPE_CHECKING:
    from collections.abc import Sequence

    from hkc._data.result import Result
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram, Node

_RGB_TO_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]])
_CONES_TO_LAB = np.array([[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]])
#: Up to this many leaves -> the lightnesses that they take in turn.
_LIGHTNESS = {2: (0.60,), 8: (0.60, 0.79), 13: (0.60, 0.79, 0.45), np.inf: (0.57, 0.83, 0.43, 0.70)}


def to_oklab(colours: Sequence[str] | Array) -> Array:
    """Lightness and two opponent axes of each colour."""
    rgb = to_rgba_array(colours)[:, :3]
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    return np.cbrt(linear @ _RGB_TO_CONES.T) @ _CONES_TO_LAB.T


def _vivid(lightness: Array, hue: Array) -> Array:
    """RGB of the most vivid colours of these lightnesses and hues that a screen can show, up to a limit."""
    chroma = np.linspace(0.17, 0, 35)
    lab = np.stack(
        np.broadcast_arrays(lightness[:, None], np.outer(np.cos(hue), chroma), np.outer(np.sin(hue), chroma)), axis=2
    )
    cones = lab @ np.linalg.inv(_CONES_TO_LAB).T
    linear = (cones * cones * cones) @ np.linalg.inv(_RGB_TO_CONES).T
    shown = linear[np.arange(len(hue)), ((linear >= 0) & (linear <= 1)).all(axis=2).argmax(axis=1)].clip(0, 1)
    return np.where(shown > 0.0031308, 1.055 * shown ** (1 / 2.4) - 0.055, 12.92 * shown)


def tree_colours(tree: Dendrogram) -> list[str]:
    """One colour a leaf. The higher the split between two neighbours, the wider their gap in hue."""
    gaps = np.ones(tree.n_leaves)
    for left, right in tree.splits:
        depth = sum(set(left + right) < set(node) for node in tree.split_of)
        gaps[right[0]] = max(0.6**depth, 0.3)
    hues = 0.45 + 2 * np.pi * (np.cumsum(gaps) - gaps[0]) / gaps.sum()
    steps = next(steps for most, steps in _LIGHTNESS.items() if tree.n_leaves <= most)
    return list(map(to_hex, _vivid(np.resize(steps, len(hues)), hues)))


def shades(parent: str, taken: Sequence[str], n: int) -> list[str]:
    """`parent` and ``n - 1`` colours of about its hue, as far as can be from those taken."""
    _, a, b = to_oklab([parent])[0]
    turns = np.linspace(-1, 1, 15) * min(0.2 + 0.1 * n, np.pi)
    pool = _vivid(np.repeat(np.linspace(0.38, 0.86, 17), len(turns)), np.tile(np.arctan2(b, a) + turns, 17))
    lab, chosen = to_oklab(pool), [parent]
    room = np.linalg.norm(lab[:, None] - to_oklab([*taken, parent]), axis=2).min(axis=1)
    while len(chosen) < n:
        chosen.append(to_hex(pool[best := room.argmax()]))
        room = np.minimum(room, np.linalg.norm(lab - lab[best], axis=1))
    return chosen


def distinct_colours(*a):
    pass


def distinct_colour(taken: Sequence[str]) -> str:
    """The colour that is furthest from all of `taken`."""
    pool = _vivid(np.repeat(np.linspace(0.42, 0.84, 8), 36), np.tile(np.linspace(0, 2 * np.pi, 36, endpoint=False), 8))
    return to_hex(pool[np.linalg.norm(to_oklab(pool)[:, None] - to_oklab(taken), axis=2).min(axis=1).argmax()])


FADED = "#e3e3e3"


def leaf_colours(result: Result, shown: tuple[int, ...] | None = None) -> Array:
    """RGBA of each leaf, faded unless it is in `shown`. The last row is for spots with no label."""
    kept = [colour if shown is None or leaf in shown else FADED for leaf, colour in enumerate(result.colours)]
    return np.rint(255 * to_rgba_array([*kept, "#f2f2f2"])).astype(np.uint8)


def split_colours(colours: list[str], parents: Sequence[Node], sizes: Array) -> list[str]:
    """Give regions that have one parent shades of its colour. The largest keeps the colour itself."""
    colours = list(colours)
    for parent in dict.fromkeys(parents):
        parts = sorted((i for i, other in enumerate(parents) if other == parent), key=lambda i: -sizes[i])
        for part, shade in zip(
            parts, shades(colours[parts[0]], colours, len(parts)) if len(parts) > 1 else [], strict=False
        ):
            colours[part] = shade
    return colours


def as_hex(colours: Any) -> list[str]:
    """Colours in any form that matplotlib reads, such as names or rows of RGB; none if it cannot."""
    try:
        if (array := np.asarray(colours)).dtype.kind in "iuf" and array.max(initial=0) > 1:
            colours = array / 255
        return [to_hex(colour) for colour in to_rgba_array([str(c) if isinstance(c, str) else c for c in colours])]
    except (TypeError, ValueError):
        return []
