"""The colours of a result: those that new regions and labels get, and those that a plot is asked for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import cycle, islice
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from scipy.spatial import cKDTree

from hkc._data.annotation.base import cross_table
from hkc._data.display.colours import checked_colours, family_shades, name_colour, parted, shares_hue
from hkc._data.display.sections import places_of
from hkc._data.result.regions import leaves_of

if TYPE_CHECKING:
    from collections.abc import Collection, Sequence

    from anndata import AnnData

    from hkc._data.result.base import Result


_SPOTS = 20_000
#: So many labels can each have a hue of their own.
_FEW = 6


def with_clear_borders(adata: AnnData, result: Result, kept: Collection[str]) -> Result:
    """Colours among `kept` stay. So do all, if the AnnData has lost its positions."""
    new = [leaf for leaf, colour in enumerate(result.colours) if colour not in kept]
    rows = np.flatnonzero(result.leaves >= 0)
    if not new or len(rows := rows[:: 1 + len(rows) // _SPOTS]) < 7:
        return result
    try:
        places = places_of(adata, result, rows)
    except (KeyError, ValueError):
        return result
    xy, leaves, k = np.asarray(places.xy), result.leaves[rows], result.tree.n_leaves
    xy = np.c_[xy, places.libraries.codes * 2 * np.ptp(xy, axis=0).max()]
    table = cross_table(leaves.repeat(7), k, leaves[cKDTree(xy).query(xy, 7)[1]].ravel(), k)
    return replace(result, colours=parted(result.colours, table + table.T > 0, new))


def with_name_colours(result: Result, *, own_hues: bool = False) -> Result:
    """Fix a colour for each name that has none.

    A child gets a shade of its parent's. A name on its own takes its main leaf's, unless another title shows that.
    With `own_hues`, a few labels on many leaves also get a hue each. Reading a result does not ask that.
    """
    annotation, names = result.annotation, result.annotation.names
    if not (new := [name for name in names.grouped if not names[name].colour]):
        return result
    titles, colours, codes = result.titled
    proposed, sizes = (
        dict(zip(titles, colours, strict=True)),
        dict(zip(titles, np.bincount(codes + 1)[1:], strict=True)),
    )
    taken = {title: colour for title, colour in proposed.items() if title not in new} | names.colours
    children = {name: [own for own in names.grouped if names[own].parent == name] for name in ("", *names.grouped)}
    tops = [name for name in children.pop("") if name in new]
    for name in sorted(tops, key=lambda name: (not children[name], -sizes.get(name, 0))):
        own = None if children[name] else proposed.get(name)
        named = [colour for title, colour in taken.items() if title in names]
        few = own_hues and len(children) < result.tree.n_leaves and len(named) < _FEW
        fits = own is not None and own not in taken.values() and not (few and shares_hue(own, named))
        taken[name] = str(own) if fits else name_colour(named, list(taken.values()), own_hue=own_hues)
    for parent, own_children in children.items():
        if bare := [name for name in own_children if name in new]:
            taken |= zip(bare, family_shades(taken[parent], list(taken.values()), len(bare)), strict=True)
    for name in new:
        names = names.changed([name], colour=taken[name])
    return replace(result, annotation=replace(annotation, names=names))


def recoloured(result: Result, palette: str | Sequence[Any] | Mapping[str, Any] | None) -> Result:
    """With the colours of a colour map, a list, or a dict by label or name."""
    if palette is None:
        return result
    names = result.annotation.names
    if isinstance(palette, Mapping):
        by_name = {name: checked_colours([colour])[0] for name, colour in palette.items() if name in names}
        by_leaf = {
            leaf: colour
            for region, colour in palette.items()
            if region not in by_name or (region in result.titles and len(names.family(region)) == 1)
            for leaf in leaves_of(result, region)
        }
        colours = checked_colours([by_leaf.get(leaf, colour) for leaf, colour in enumerate(result.colours)])
        names = names.coloured({result.titles[leaf]: colours[leaf] for leaf in by_leaf} | by_name, chosen=True)
        new = with_name_colours(replace(result, annotation=replace(result.annotation, names=names)))
        shaded = new.annotation.names.colours
        # Where the leaves are names, they take the new shades too.
        colours = [
            shaded.get(title, colour) if title == label else colour
            for title, label, colour in zip(result.titles, result.labels, colours, strict=True)
        ]
        return replace(new, colours=colours)
    if isinstance(palette, str):
        scale = colormaps[palette]
        palette = list(scale(np.arange(scale.N) if scale.N <= 20 else np.linspace(0, 1, result.tree.n_leaves)))
    if not len(palette):
        raise ValueError("`palette` is empty. Pass colours that matplotlib knows.")
    colours = list(islice(cycle(checked_colours(palette)), (k := result.tree.n_leaves) + len(names)))
    # A name that is no whole leaf's takes a further colour.
    further = dict(zip((name for name in names if name not in result.titles), colours[k:], strict=False))
    names = names.changed(names, colour="", chosen=True).coloured(further, chosen=True)
    return replace(result, colours=colours[:k], annotation=replace(result.annotation, names=names))
