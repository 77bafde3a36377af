"""The effects of a comparison on the tree, beside each sample's share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import ConnectionPatch
from matplotlib.transforms import blended_transform_factory

from hkc._checks import check_number
from hkc._data import store
from hkc._data.display.colours import FADED
from hkc._data.display.palettes import recoloured
from hkc._data.read.spatialdata import plain_table
from hkc.get import comparison
from hkc.pl._common import DOWN, UP, Palette, Save, finish, leaf_caption, legend_beside, literal
from hkc.pl._dendrogram import draw_heights

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes


def hkc_comparison(
    adata: AnnData,
    key: str = "hkc",
    *,
    alpha: float = 0.05,
    palette: Palette = None,
    table_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> dict[str, Axes] | None:
    """Draw what :func:`hkc.tl.compare` found.

    At each split that differs, the side that grows against the reference group is red and the other
    blue, with a width that follows the effect. Beside the tree, each sample is a dot.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.compare`.
    key
        Where the result is.
    alpha
        Splits with a lower adjusted p-value are coloured.
    palette, table_key, ax, show, save
        As in :func:`hkc_spatial`.

    Returns
    -------
    The axes ``"tree"`` and ``"shares"``, unless shown.
    """
    adata = plain_table(adata, table_key)
    result, table, samples = (
        recoloured(store.read(adata, key), palette),
        comparison(adata, key),
        comparison(adata, key, samples=True),
    )
    check_number("alpha", alpha, 0, 1, closed=True)
    k, groups = result.tree.n_leaves, samples["group"].cat.categories
    ax = ax or plt.figure(figsize=(10, 1.6 + k * (0.3 + 0.07 * len(groups))), layout="constrained").add_subplot()
    ax.set_axis_off()
    tree, shares = ax.inset_axes((0, 0, 0.3, 1)), ax.inset_axes((0.6, 0, 0.29, 1))
    lines = draw_heights(tree, result, sideways=True)
    # A split's row runs between its two sides, and a dotted line leads there.
    rows = np.array([right[0] - 0.5 for _, right in result.tree.splits])
    for line, row in zip(lines, rows, strict=True):
        start = float(np.asarray(line.get_xdata())[1]), row
        guide = ConnectionPatch(
            start, (0.4, row), tree.transData, blended_transform_factory(ax.transAxes, tree.transData)
        )
        ax.add_artist(guide).set(linestyle=":", color="#999999", linewidth=0.8, in_layout=False)
    for leaf in range(k):
        tree.annotate(
            leaf_caption(result, leaf),
            (-0.02, leaf),
            (9, 0),
            textcoords="offset points",
            va="center",
            annotation_clip=False,
        )
    for number, effect in table["effect"][table["pvals_adj"] < alpha].dropna().items():
        x, y = lines[number - 1].get_xydata().T
        middle, width = rows[number - 1], 2 + min(abs(effect), 4)
        for side, colour in (([0, 1], UP if effect > 0 else DOWN), ([3, 2], DOWN if effect > 0 else UP)):
            tree.plot(
                [*x[side], x[1]], [*y[side], middle], color=colour, linewidth=width, solid_capstyle="butt", zorder=2
            )
    changed = literal(groups[1]) if len(groups) == 2 else "the group that differs most"
    if (table["effect"].notna() & (table["pvals_adj"] < alpha)).any():
        title = f"red: the side that is larger in {changed}\nthan in {literal(groups[0])}, at adjusted p < {alpha:g}"
    else:
        title = f"no split differs from {literal(groups[0])}\nat adjusted p < {alpha:g}"
    tree.set_title(title, fontsize="medium")

    jitter = np.random.default_rng(0).uniform(-0.12, 0.12, len(samples))
    height = rows[samples["split"] - 1] + 0.7 * ((samples["group"].cat.codes + 0.5 + jitter) / len(groups) - 0.5)
    for group in groups:
        own = samples["group"] == group
        shares.scatter(samples["share"][own], height[own], s=16, linewidths=0, alpha=0.85, clip_on=False)
    captions = [
        f"split {number}: "
        + (f"log₂ {row.effect:+.1f}, adj. p = {row.pvals_adj:.2g}" if np.isfinite(row.pvals_adj) else "not tested")
        for number, row in table.iterrows()
    ]
    shares.set(
        xlim=(0, 1),
        ylim=(k - 0.5, -0.5),
        yticks=rows,
        yticklabels=captions,
        xlabel="upper side's share of the branch",
    )
    shares.set_title("one dot a sample", fontsize="medium")
    shares.hlines(range(k), 0, 1, color=FADED, linewidth=0.8)
    legend_beside(shares, shares.collections[: len(groups)], groups)
    shares.grid(False)
    return finish({"tree": tree, "shares": shares}, ax, "hkc_comparison", show, save)
