"""The regions against another column, beside the tree."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from hkc._checks import MAX_CLUSTERS, check_choice
from hkc._data import store
from hkc._data.display.palettes import recoloured
from hkc._data.read.slots import obs_column
from hkc._data.read.spatialdata import plain_table
from hkc.pl._common import finish, leaf_caption, literal
from hkc.pl._dendrogram import draw_heights

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

    from hkc.pl._common import Palette, Save


def hkc_composition(
    adata: AnnData,
    column: str,
    key: str = "hkc",
    *,
    normalize: Literal["region", "column"] = "region",
    palette: Palette = None,
    table_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> dict[str, Axes] | None:
    """Draw the regions against a column of ``.obs``, such as cell types or a pathologist's labels.

    Categories give a heat map of shares, and a floating-point column gives a box plot a region.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`.
    column
        The column of ``.obs``.
    key
        Where the result is.
    normalize
        Whether each region's shares sum to 1, or each category's.
    palette, table_key, ax, show, save
        As in :func:`hkc_spatial`.

    Returns
    -------
    The axes ``"tree"`` and ``"table"``, unless shown.
    """
    adata = plain_table(adata, table_key)
    result, values = recoloured(store.read_tree(adata, key), palette), obs_column(adata, column, "column")
    check_choice("normalize", normalize, ("region", "column"))
    k, numeric = result.tree.n_leaves, values.dtype.kind == "f" or (values.dtype.kind in "iu" and values.nunique() > 50)
    classes = pd.Categorical([] if numeric else values).remove_unused_categories()
    if (m := len(classes.categories)) > MAX_CLUSTERS or not values.notna().any():
        raise ValueError(
            f"`.obs[{column!r}]` has {m} categories, and 1 to {MAX_CLUSTERS} can be drawn. Choose another."
        )
    width = max(2.5, 0.42 * m)
    if ax is None:
        ax = plt.figure(figsize=(width + 3.8, 0.34 * k + 2), layout="constrained").add_subplot()
    ax.set_axis_off()
    share = 1.6 / (1.6 + width)
    tree, table = ax.inset_axes((0, 0, share, 1)), ax.inset_axes((share, 0, 1 - share, 1))
    draw_heights(tree, result, sideways=True)

    if numeric:
        groups = [values[result.leaves == leaf].dropna().to_numpy(float) for leaf in range(k)]
        spread = np.array([np.quantile(g, [0.05, 0.25, 0.5, 0.75, 0.95]) if len(g) else [np.nan] * 5 for g in groups]).T
        table.hlines(range(k), spread[0], spread[4], color="black", linewidth=0.8, zorder=1)
        table.barh(range(k), spread[3] - spread[1], 0.7, spread[1], color=result.colours, zorder=2)
        table.vlines(spread[2], np.arange(k) - 0.35, np.arange(k) + 0.35, color="black", zorder=3)
    else:
        known = (result.leaves >= 0) & (classes.codes >= 0)
        counts = np.bincount(result.leaves[known] * m + classes.codes[known], minlength=k * m).reshape(k, m)
        shares = counts / np.maximum(counts.sum(axis=int(normalize == "region"), keepdims=True), 1)
        table.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", origin="upper")
        for row, place in zip(*np.nonzero(shares >= 0.05), strict=True):
            ink = "white" if shares[row, place] > 0.6 else "black"
            table.text(place, row, f"{100 * shares[row, place]:.0f}", ha="center", va="center", fontsize=8, color=ink)
        table.set_xticks(range(m), [literal(str(name)) for name in classes.categories], rotation=90)
        table.set_title("% of the region" if normalize == "region" else "% of the column", fontsize="medium")
    table.set_yticks(range(k), [leaf_caption(result, leaf) for leaf in range(k)])
    table.set(ylim=(k - 0.5, -0.5), xlabel=literal(column))
    table.yaxis.tick_right()
    table.grid(False)
    return finish({"tree": tree, "table": table}, ax, "hkc_composition", show, save)
