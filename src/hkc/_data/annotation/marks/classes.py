"""Nested names as QuPath's derived classes, in both directions.

QuPath has "Tumor: Positive" beside "Stroma: Positive", and a name has one parent. So a derived class keeps its whole
title as its name, unless its last part is known to be a name of ours.
"""

from __future__ import annotations

from itertools import accumulate
from typing import TYPE_CHECKING, Any

from hkc._data.annotation.names import Entry, Names

if TYPE_CHECKING:
    from collections.abc import Sequence

    from hkc._data.annotation.marks.shapes import Shape


def _whole_titles(parts: Sequence[str]) -> tuple[str, ...]:
    return tuple(accumulate(parts, lambda above, part: f"{above}: {part}"))


def classification(lineage: Sequence[str]) -> dict[str, Any]:
    """The class of the last name of `lineage`, as QuPath's GeoJSON has it."""
    parts = lineage[-1].split(": ")
    parts = parts if len(lineage) > 1 and _whole_titles(parts) == tuple(lineage) else list(lineage)
    title = ": ".join(parts)
    return {"name": title, "names": parts} if ": " in title else {"name": title}


def with_classes(shapes: list[Shape], names: Names) -> tuple[list[Shape], Names]:
    """The shapes under their final names, and what their classes say of those names. `names` are known already."""
    # Our own outlines are titled by the last part of their class.
    ours = {shape.classes for shape in shapes if shape.classes[-1:] == (shape.title,)}
    ours = {own for own in ours if sum(other[-1] == own[-1] for other in ours) == 1} | set(map(names.lineage, names))
    ours |= {own[:end] for own in ours for end in range(1, len(own))}
    named, entries, parents = [], [], []
    for shape in shapes:
        lineage = (shape.classes if shape.classes in ours else _whole_titles(shape.classes)) or (shape.name,)
        named.append(shape._replace(name=lineage[-1]))
        *above, (name, entry) = zip(lineage, map(Entry, ("", *lineage)), strict=False)
        entries.append((name, entry._replace(colour=shape.colour or "", chosen=bool(shape.colour))))
        parents += above
    entries.sort(key=lambda pair: not pair[1].colour)
    return named, Names.merged([*entries, *parents]).ordered([shape.name for shape in named])
