"""Differential expression: all genes, and the top ones in each sample."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from hkc._checks import check_integer, check_number
from hkc._data import store
from hkc._data.read.expression import symbols_of
from hkc._data.read.spatialdata import plain_table
from hkc.pl._common import DOWN, UP, finish, literal

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes

    from hkc._types import Array
    from hkc.pl._common import Save

_COLUMNS = 4
#: Of the region, and of the reference.
_SIDES = ("#d55e00", "#666666")


def hkc_differential_expression(
    adata: AnnData,
    key: str = "hkc",
    *,
    genes: str | Sequence[str] | None = None,
    n_genes: int = 8,
    alpha: float = 0.05,
    gene_symbols: str | None = None,
    table_key: str | None = None,
    show: bool | None = None,
    save: Save = None,
) -> dict[str, Any] | None:
    """Draw a volcano plot of :func:`hkc.tl.differential_expression`, and the top genes in each sample.

    Without p-values, the genes are ranked by their scores. A trend shows each region's curve.

    Parameters
    ----------
    genes, n_genes
        The genes that get a panel; by default the `n_genes` with the highest and the lowest scores.
    alpha
        Genes with a lower adjusted p-value are coloured.
    gene_symbols
        Column of ``.var`` with the names of the genes.
    table_key, show, save
        As in :func:`hkc_spatial`.

    Returns
    -------
    The axes ``"volcano"`` and the list ``"genes"``, unless shown.
    """
    found = store.read_differential(adata := plain_table(adata, table_key), key)
    symbols = pd.Index(symbols_of(adata, found.table.index, gene_symbols))
    table, n_genes = found.table.reset_index(drop=True), check_integer("n_genes", n_genes, 1)
    if genes is None:
        ranked = table["scores"].dropna().sort_values(ascending=False).index
        chosen = list(dict.fromkeys([*ranked[: (n_genes + 1) // 2], *ranked[::-1][: n_genes // 2]]))
    elif unknown := [gene for gene in np.atleast_1d(genes).tolist() if gene not in symbols]:
        raise KeyError(f"The genes {unknown} were not tested. For symbols, pass `gene_symbols`.")
    else:
        chosen = [int(np.argmax(symbols == gene)) for gene in np.atleast_1d(genes)]
    alpha, n_rows = check_number("alpha", alpha, 0, 1, closed=True), -(-len(chosen) // _COLUMNS)

    figure = plt.figure(figsize=(11, max(4, 2 * n_rows)), layout="constrained")
    parts: Any = figure.subfigures(1, 2, width_ratios=(2, 3))
    volcano = parts[0].subplots()
    _volcano(volcano, table, {gene: str(symbols[gene]) for gene in chosen}, alpha)
    volcano.set_title(literal(_title(found)), size=9)
    panels = [parts[1].add_subplot(n_rows, min(len(chosen), _COLUMNS), i + 1) for i in range(len(chosen))]
    for number, (ax, gene) in enumerate(zip(panels, chosen, strict=True)):
        _samples(ax, found, found.expression[:, :, gene])
        ax.set_title(literal(str(symbols[gene])), size=9, style="italic")
        ax.set_ylabel("" if number % _COLUMNS else "log₂(1 + CPM)", size=8)
    dots = [Line2D([], [], marker="o", linestyle="", color=colour) for colour in _SIDES]
    legend = parts[1].legend(dots, ["a", "b"], loc="outside lower center", ncols=2, frameon=False, fontsize=8)
    for text, side in zip(legend.get_texts(), (found.region, found.reference or "the rest"), strict=True):
        text.set_text(literal(side))
    for ax in (volcano, *panels):
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=7)
        ax.grid(False)
    return finish({"volcano": volcano, "genes": panels}, volcano, "hkc_differential_expression", show, save)


def _title(found: store.Differential) -> str:
    samples = f"{len(found.samples)} sample{'s' * (len(found.samples) > 1)}"
    if not found.condition_key:
        return f"{found.region} against {found.reference or 'the rest'}\n{samples}"
    change = f"against {found.categories[0]}" if len(found.categories) else "as a trend"
    beyond = f", less the change in {found.reference}" if found.reference else ""
    return f"{found.region}{beyond}\n{found.condition_key} {change}; {samples}"


def _volcano(ax: Axes, table: pd.DataFrame, named: dict[int, str], alpha: float) -> None:
    if table["pvals"].notna().any():
        x, y = table["logfoldchanges"], -np.log10(table["pvals"].clip(lower=1e-300))
        n = (table["pvals_adj"] < alpha).sum()
        ax.set_xlabel(f"log₂ fold change; {n:,} genes at FDR < {alpha:g} in colour", size=8)
        ax.set_ylabel("−log₁₀ p", size=8)
    else:
        x, y = table["scores"].rank(), table["scores"]
        ax.set_xlabel("rank (no replicates, so no p-values)", size=8)
        ax.set_ylabel("score", size=8)
    colours = np.where(table["pvals_adj"] < alpha, np.where(table["scores"] > 0, UP, DOWN), "#bbbbbb")
    ax.scatter(x, y, s=6, c=colours, linewidths=0, rasterized=True)
    ax.margins(x=0.25)
    # The names stand in a column on each side, so that none hides another.
    for side in (0, 1):
        own = [gene for gene in y[list(named)].dropna().sort_values().index if (table["scores"][gene] > 0) == side]
        for place, gene in enumerate(own[::-1]):
            ax.annotate(
                literal(named[gene]),
                (x[gene], y[gene]),
                (0.02 + 0.96 * side, (0.96 if side or y[gene] > 0 else 0.06 * len(own)) - 0.06 * place),
                textcoords="axes fraction",
                ha=("left", "right")[side],
                size=7,
                style="italic",
                arrowprops={"arrowstyle": "-", "linewidth": 0.4, "color": "#888888"},
            )


def _samples(ax: Axes, found: store.Differential, levels: Array) -> None:
    """`levels` is (sample, side)."""
    if found.condition_key and not len(found.categories):
        for own, colour in zip(levels.T, _SIDES, strict=True):
            ax.scatter(found.conditions, own, s=12, color=colour, linewidths=0)
            ax.plot(pd.Series(own).groupby(found.conditions).mean(), color=colour, linewidth=1.2)
        ax.set_xlabel(literal(found.condition_key), size=8)
        return
    x = found.conditions[:, None] + (0.2, -0.2)
    ax.plot(x.T, levels.T, color="#bbbbbb", linewidth=0.7, zorder=1)
    ax.scatter(x.ravel(), levels.ravel(), s=14, c=_SIDES * len(x), linewidths=0, zorder=2)
    ax.set_xticks(range(len(found.categories)), map(literal, found.categories), rotation=30, ha="right")
    ax.margins(x=0.2)
