"""A named branch whose spots all get finer names becomes their parent."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from hkc._data.annotation.base import Annotation
    from hkc._types import Array


def with_branch(before: Annotation, name: str, spots: Array) -> Annotation:
    """Name the spots of a mask, and note if that takes a part of one named branch."""
    after = before.with_branches([(name, spots)])
    if not name:
        return after
    names, replaced = after.names, [own for own in before.used(before.branches[spots]) if own != name]
    outer = replaced[0] if len(replaced) == 1 and (before.branches[spots] >= 0).all() else ""
    if (after.branches[~spots] == names.codes[name]).any():
        # A name that is also used outside the branch corrects it, and is no finer name.
        if (before.branches[spots] != names.codes[name]).any() and names[name].within != outer:
            outer = ""
        else:
            outer = names[name].within
    elif not replaced:
        outer = names[name].within
    if outer and not (after.branches == names.codes[outer]).any() and _within(after, outer) <= {name}:
        outer = names[outer].within  # one name for all of a branch only replaces the old one
    return with_covered(before, replace(after, names=names.changed([name], within=outer)))


def with_covered(before: Annotation, after: Annotation) -> Annotation:
    """Make parents of the named branches whose last spots got other names on the way from `before` to `after`."""
    names, left = after.names, set(after.used(after.taught))
    for outer in before.used(before.branches[before.taught == before.branches]):
        if outer in left:
            continue
        inside, finer = after.branches == names.codes[outer], _within(after, outer)
        marked = set(after.used(after.marks[inside]))
        if len(marked | finer) > 1 and not (marked - finer) & set(after.used(after.taught[~inside])):
            finer |= marked
        tops = {names.lineage(name)[0] for name in finer} - set(names.lineage(outer))
        own = finer | set(after.used(after.taught[inside]))
        spots = np.isin(after.taught, [names.codes[name] for name in own])
        # A family that reaches beyond the branch stays where it is.
        free = [top for top in tops if not (after.covers[names.codes[top]][after.taught] & ~spots).any()]
        names = names.nested(dict.fromkeys(free, outer))
    return replace(after, names=names)


def _within(annotation: Annotation, outer: str) -> set[str]:
    return {name for name in annotation.names if annotation.names[name].within == outer}
