"""What all plots share: text, colours, and Scanpy's `show` and `save`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import matplotlib.pyplot as plt
from scanpy import settings

from hkc._data import logg

if TYPE_CHECKING:
    from collections.abc import Iterable

    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

    from hkc._data.result.base import Result

Save: TypeAlias = bool | str | Path | None
Palette: TypeAlias = str | Sequence[Any] | Mapping[str, Any] | None
INK = "#222222"
#: For what rises, and what falls.
UP, DOWN = "#c2403a", "#2f6db5"


def literal(text: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")


def legend_beside(ax: Axes, handles: Sequence[Artist], names: Iterable[str], **options: Any) -> None:
    """A legend to the right of `ax`, with the names as they are written."""
    legend = ax.legend(handles, [""] * len(handles), loc="center left", bbox_to_anchor=(1, 0.5), **options)
    legend.set_frame_on(False)
    # Set afterwards, since matplotlib before 3.10 drops an entry whose name starts with an underscore.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(literal(name))


def leaf_caption(result: Result, leaf: int, separator: str = ": ") -> str:
    """A leaf's label, and its name if it has one."""
    label, title = result.labels[leaf], result.titles[leaf]
    return literal(label if title == label else f"{label}{separator}{title}")


def finish(axes: Any, first: Axes, name: str, show: bool | None, save: Save) -> Any:
    """Save and show as Scanpy does, and return `axes` unless shown.

    A `Path`, or a string with a folder in it, is the file itself. Any other string is appended
    to the plot's name in ``scanpy.settings.figdir``.
    """
    figure: Any = first.figure.figure  # the whole figure, also from a subfigure
    if settings.autosave if save is None else save:
        if isinstance(save, Path) or (isinstance(save, str) and Path(save).name != save):
            path = Path(save)
        else:
            path = Path(settings.figdir) / f"{name}{save if isinstance(save, str) else ''}"
        if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            path = path.with_name(f"{path.name}.{settings.file_format_figs}")
        path.parent.mkdir(parents=True, exist_ok=True)
        dpi = plt.rcParams["savefig.dpi"]
        figure.savefig(path, dpi=200 if dpi == "figure" else dpi, bbox_inches="tight")
        logg.info(f"saved the figure to {path}")
    if settings.autoshow if show is None else show:
        plt.show()
        return None
    return axes
