"""The evidence for each number of regions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import matplotlib.pyplot as plt

from hkc.get import evidence
from hkc.pl._common import INK, finish

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

    from hkc.pl._common import Save


def hkc_evidence(
    adata: AnnData, key: str = "hkc", *, ax: Axes | None = None, show: bool | None = None, save: Save = None
) -> Axes | None:
    """Draw the score of each number of regions, after a run with ``n_clusters=None``.

    A flat top means that the neighbouring numbers are about as good. The parameters are
    those of :func:`hkc_spatial`.
    """
    table = evidence(adata, key)
    best = table["score"].idxmax()
    ax = ax or plt.figure(figsize=(4.5, 3), layout="constrained").add_subplot()
    share = table["information"] / max(table["information"].max(), 1e-9)
    ax.plot(table.index, share, ".-", color="#999999", label="information explained")
    ax.plot(table.index, table["score"], "o-", color=INK, markersize=4, label="less the cost of regions")
    ax.axvline(best, color="#d1495b", linewidth=1, zorder=0, label=f"best: {best}")
    ax.set(xlabel="number of regions", ylabel="share of the most explained", xticks=table.index)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small")
    return finish(ax, ax, "hkc_evidence", show, save)
