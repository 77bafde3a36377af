"""A legend in which names stand under their parents."""

from __future__ import annotations

from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D

from hkc.pl._common import legend_beside

if TYPE_CHECKING:
    from collections.abc import Mapping

    from matplotlib.axes import Axes

    from hkc._data.annotation.names import Names

#: The most rows of a column, for a plain list and for one with families, which read badly when cut.
_ROWS, _NESTED_ROWS = 14, 28


class _Indented(NamedTuple):
    """Draws an entry's dot `depth` steps to the right."""

    depth: int

    def legend_artist(self, legend: Any, handle: Line2D, fontsize: float, box: Any) -> Line2D:
        middle, indent = box.width / 2, self.depth * fontsize
        box.width += indent if handle.get_marker() == "o" else indent - 0.7 * box.width
        dot = Line2D([middle + indent], [box.height / 2 - box.ydescent])
        dot.update_from(handle)
        dot.set_transform(box.get_transform())
        box.add_artist(dot)
        return dot


def _in_columns(rows: list[str], names: Names) -> tuple[list[str], int]:
    """The rows, with blank ones so that no column ends within a family, and the number of columns."""
    columns: list[list[str]] = [[]]
    for _, members in groupby(rows, lambda name: names.lineage(name)[0]):
        if len(family := list(members)) + len(columns[-1]) > _NESTED_ROWS and columns[-1]:
            columns.append([])
        columns[-1] += family
    height = max(map(len, columns))
    return [name for column in columns for name in column + [""] * (height - len(column))], len(columns)


def grouped_legend(ax: Axes, colours: Mapping[str, str], names: Names) -> None:
    """One dot for each title of `colours`, in their order. A parent heads its family, and labels come last."""
    rows = list(dict.fromkeys(name for title in colours for name in names.lineage(title)))
    parents = {name for title in colours for name in names.lineage(title)[:-1]}
    n_columns = -(-len(rows) // _ROWS) or 1
    if parents:
        rows, n_columns = _in_columns(sorted(rows, key=lambda name: name not in names), names)
    dots = [
        Line2D(
            [],
            [],
            linestyle="",
            marker="o" if name in colours else "",
            markersize=8,
            color=to_rgba(colours.get(name, "none")),
        )
        for name in rows
    ]
    handlers = {dot: _Indented(len(names.lineage(name)) - 1) for dot, name in zip(dots, rows, strict=True)}
    options = {"labelspacing": 0.25, "fontsize": "small"} if parents and len(rows) > _ROWS else {}
    legend_beside(
        ax, dots, rows, handler_map=handlers, handletextpad=0.1, columnspacing=0.6, ncols=n_columns, **options
    )
    for text, name in zip(getattr(ax.get_legend(), "texts", ()), rows, strict=True):
        text.set_fontweight("bold" if name in parents else "normal")
