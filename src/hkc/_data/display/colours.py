"""Colours that follow the tree: hue says which branch, and regions that touch differ for every reader.

They are placed in Oklab (Ottosson 2020), where equal steps look about equal.
"""

from __future__ import annotations

from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.colors import to_hex, to_rgba_array

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from hkc._data.result.base import Result
    from hkc._types import Array
    from hkc.core.clustering.dendrogram import Dendrogram, Node

_RGB_TO_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]])
_CONES_TO_LAB = np.array([[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]])
#: To CIE XYZ, in units of white.
_RGB_TO_XYZ = np.array([[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0177, 0.1095, 0.8728]])
#: Full colour vision, deuteranopia and protanopia, in linear RGB (Machado, Oliveira and Fernandes 2009).
_VISIONS = np.array(
    [
        np.eye(3),
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    ]
)
#: The distance that is sought between any two colours, in Oklab, and between neighbours, as ΔE for each vision.
ANY_TWO, NEIGHBOURS = 0.09, 24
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


def _as_seen(rgb: Array) -> Array:
    """CIELAB of each colour, as (kind of vision, colour, axis)."""
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = (linear @ _VISIONS.transpose(0, 2, 1)).clip(0, 1) @ _RGB_TO_XYZ.T
    x, y, z = np.moveaxis(np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116), 2, 0)
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=2)


class _Swatches(NamedTuple):
    rgb: Array
    oklab: Array
    seen: Array

    @classmethod
    def of(cls, colours: Any) -> _Swatches:
        rgb = to_rgba_array(colours)[:, :3]
        return cls(rgb, to_oklab(rgb), _as_seen(rgb))

    def room(self, other: _Swatches, i: int, *, touching: bool) -> Array:
        """How far each is from colour `i` of `other`, where 1 is far enough."""
        room = np.linalg.norm(self.oklab - other.oklab[i], axis=1) / ANY_TWO
        if touching:
            room = np.minimum(room, np.linalg.norm(self.seen - other.seen[:, i, None], axis=2).min(axis=0) / NEIGHBOURS)
        return room

    def room_among(self, colours: Sequence[str]) -> Array:
        """How far each is from the nearest of `colours` and white, for every reader."""
        others = _Swatches.of([*colours, "#ffffff"])
        return np.min([self.room(others, i, touching=True) for i in range(len(others.rgb))], axis=0)


@cache
def _pool() -> _Swatches:
    hues = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    return _Swatches.of(_vivid(np.repeat(np.linspace(0.38, 0.9, 11), len(hues)), np.tile(hues, 11)))


@lru_cache(4096)
def _room_in_pool(colour: str) -> Array:
    return _pool().room(_Swatches.of([colour]), 0, touching=True)


def parted(colours: Sequence[str], touching: Array, order: Iterable[int]) -> list[str]:
    """Change those in `order`, in turn and as little in hue as can be, until they differ from those they touch."""
    colours, order, pool = list(colours), list(order), _pool()
    wished = _Swatches.of(colours)
    # The pool, and then each region's own colour.
    options = _Swatches(*(np.concatenate(pair, axis=-2) for pair in zip(pool, wished, strict=True)))
    chosen = len(pool.rgb) + np.arange(len(colours))
    room = np.ones((len(colours), len(options.rgb)), np.float32)
    for leaf in (*np.setdiff1d(np.arange(len(colours)), order), *order):
        if leaf in order and room[leaf, chosen[leaf]] < 1:
            change = np.linalg.norm((pool.oklab - wished.oklab[leaf]) * (0.25, 1, 1), axis=1)
            chosen[leaf] = best = (room[leaf, : len(change)] - 0.3 * change).argmax()
            colours[leaf] = to_hex(pool.rgb[best])
        near, far = (options.room(options, chosen[leaf], touching=own) for own in (True, False))
        np.minimum(room, np.where(touching[leaf, :, None], near, far), out=room)
    return colours


def tree_colours(tree: Dendrogram, touching: Array, sizes: Array) -> list[str]:
    """One colour a leaf. The higher the split between two leaves, the wider their gap in hue."""
    gaps = np.ones(tree.n_leaves)
    for left, right in tree.splits:
        depth = sum(set(left + right) < set(node) for node in tree.split_of)
        gaps[right[0]] = max(0.6**depth, 0.3)
    hues = 0.45 + 2 * np.pi * (np.cumsum(gaps) - gaps[0]) / gaps.sum()
    steps = next(steps for most, steps in _LIGHTNESS.items() if tree.n_leaves <= most)
    # At a coarser level, a branch has the colour of its largest leaf and the borders of all.
    touching = touching.copy()
    for left, right in tree.splits[::-1]:
        largest = (node := list(left + right))[sizes[node].argmax()]
        touching[largest] = touching[:, largest] = touching[node].any(axis=0)
    wished = list(map(to_hex, _vivid(np.resize(steps, len(hues)), hues)))
    return parted(wished, touching, np.argsort(-touching.sum(axis=1), kind="stable"))


def shades(parent: str, taken: Sequence[str], n: int, turn: float | None = None) -> list[str]:
    """`parent` and ``n - 1`` colours within `turn` radians of its hue, as far as can be from those taken."""
    _, a, b = to_oklab([parent])[0]
    turns = np.linspace(-1, 1, 15) * (turn or min(0.2 + 0.1 * n, np.pi))
    pool = _vivid(np.repeat(np.linspace(0.38, 0.86, 17), len(turns)), np.tile(np.arctan2(b, a) + turns, 17))
    lab, chosen = to_oklab(pool), [parent]
    room = np.linalg.norm(lab[:, None] - to_oklab([*taken, parent]), axis=2).min(axis=1)
    while len(chosen) < n:
        chosen.append(to_hex(pool[best := room.argmax()]))
        room = np.minimum(room, np.linalg.norm(lab - lab[best], axis=1))
    return chosen


def family_shades(parent: str, taken: Sequence[str], n: int) -> list[str]:
    """`n` colours close to the hue of `parent` and far from those taken, from dark to light."""
    found = shades(parent, taken, n + 1, turn=min(0.1 + 0.06 * n, 0.6))[1:]
    return [found[i] for i in np.argsort(to_oklab(found)[:, 0])]


def distinct_colours(taken: Sequence[str], n: int) -> list[str]:
    """`n` colours, each the furthest from those taken and those before it, also for colour-blind readers."""
    pool, chosen = _pool(), []
    room = np.min([_room_in_pool(colour) for colour in (*taken, "#ffffff")], axis=0)
    for _ in range(n):
        chosen.append(to_hex(pool.rgb[best := int(room.argmax())]))
        room = np.minimum(room, pool.room(pool, best, touching=True))
    return chosen


#: For new names: Okabe and Ito's colours, and a violet.
BRIGHT = ("#d55e00", "#0072b2", "#f0e442", "#009e73", "#cc79a7", "#56b4e9", "#e69f00", "#6a3d9a")


def shares_hue(colour: str, others: Sequence[str]) -> bool:
    """Whether a reader would call one of the `others` by the same word, such as green."""
    hues = to_oklab([colour, *others])[:, 1:] @ [1, 1j]
    return bool((np.abs(np.angle(hues[1:] * hues[0].conjugate())) < 0.65).any())


def name_colour(names: Sequence[str], taken: Sequence[str], *, own_hue: bool = True) -> str:
    """A bright colour for one more name. Of those `taken`, the other `names` count most: they replace the leaves."""
    if not (free := [colour for colour in BRIGHT if colour not in taken]):
        return distinct_colours(taken, 1)[0]
    free = [colour for colour in free if not (own_hue and shares_hue(colour, names))] or free
    options = _Swatches.of(free)
    return free[int((options.room_among(names).clip(max=1) + 0.2 * options.room_among(taken).clip(max=1)).argmax())]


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


def checked_colours(palette: Sequence[Any]) -> list[str]:
    """The user's colours as hex."""
    if len(colours := [found for colour in palette for found in as_hex([colour])]) < len(palette):
        raise ValueError(f"`palette` must hold colours that matplotlib knows, got {palette!r}.")
    return colours


def as_hex(colours: Any) -> list[str]:
    """Colours in any form that matplotlib reads, such as names or rows of RGB; none if it cannot."""
    try:
        if (array := np.asarray(colours)).dtype.kind in "iuf" and array.max(initial=0) > 1:
            colours = array / 255
        return [
            to_hex(colour) for colour in to_rgba_array([str(c) if isinstance(c, str) else tuple(c) for c in colours])
        ]
    except (TypeError, ValueError):
        return []
