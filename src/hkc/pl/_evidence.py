"""The evidence for each number of regions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import matplotlib.pyplot as plt

from hkc._data.read.spatialdata import plain_table
from hkc.get import evidence
from hkc.pl._common import INK, finish

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

    from hkc.pl._common import Save


def hkc_evidence(
    adata: AnnData,
    key: str = "hkc",
    *,
    table_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw the score of each level of the tree, and mark those that are well supported.

    The values are those of :func:`hkc.get.evidence`, and the parameters those of :func:`hkc_spatial`.
    """
    table = evidence(plain_table(adata, table_key), key)
    best, good = table["score"].idxmax(), table[table["supported"]]
    ax = ax or plt.figure(figsize=(5, 3.2), layout="constrained").add_subplot()
    ax.plot(table.index, table["information"], "-", color="#999999", label="variance explained")
    ax.plot(table.index, table["score"], ".-", color=INK, markersize=4, label="score")
    ax.plot(good.index, good["score"], "o", color="#d1495b", markersize=6, label="well supported")
    ax.axvline(best, color="#d1495b", linewidth=1, zorder=0, label=f"best: {best}")
    ticks = [k for k in (1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 50, 100, 200) if k <= table.index.max()]
    ax.set(xlabel="number of regions", xscale="log", xticks=ticks, xticklabels=ticks)
    ax.minorticks_off()
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small")
    return finish(ax, ax, "hkc_evidence", show, save)
