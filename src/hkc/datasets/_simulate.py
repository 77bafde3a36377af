"""Simulated tissue with known, nested regions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from hkc._checks import check_choice, check_integer, check_number, resolve_seed
from hkc._data.read.frames import MICRONS

if TYPE_CHECKING:
    from hkc._types import Array, Seed

# Each region is a path from the root, so that names sharing a prefix share expression.
_REGIONS = {
    "nested": (
        "normal.stroma.loose",
        "normal.stroma.dense",
        "normal.gland",
        "tumour.in_situ",
        "tumour.invasive.edge",
        "tumour.invasive.core",
    ),
    "layers": ("upper.a.1", "upper.a.2", "upper.b", "deep.a.1", "deep.a.2", "deep.b"),
    "rare": ("normal.left", "normal.right", "tumour.bulk", "tumour.rare"),
    "islands": ("normal.left", "normal.right", "tumour.bulk", "tumour.islands"),
}
_N_CELL_TYPES = 8
_MOLECULES_PER_BLOCK = 2_000_000


def simulate(
    n_obs: int = 3000,
    n_vars: int = 200,
    *,
    layout: Literal["nested", "layers", "rare", "islands"] = "nested",
    lattice: Literal["free", "square", "hex"] = "free",
    mean_counts: float = 150,
    effect: float = 0.5,
    mixing: float = 0.5,
    random_state: Seed = 0,
) -> AnnData:
    """Simulate a section whose regions and their nesting are known.

    Parameters
    ----------
    n_obs, n_vars
        Numbers of cells and genes.
    layout
        ``"nested"``: six regions of tumour and normal tissue. ``"layers"``: six curved
        layers, two of them thin. ``"rare"``: four regions, one with 2% of the cells.
        ``"islands"``: four regions, one in five patches.
    lattice
        Free positions, a square grid or a hexagonal one.
    mean_counts
        Mean total count of a cell.
    effect
        Spread of the log fold changes between regions. With 0, regions differ only in
        their mix of cell types.
    mixing
        Spread of the log proportions of cell types between regions.
    random_state
        Seed.

    Returns
    -------
    Counts in ``X``, positions in µm in ``obsm["spatial"]``, and the truth in ``obs["region"]``
    and ``obs["cell_type"]``. A region's name is its path in the true tree, such as
    ``tumour.invasive.core``.
    """
    n_obs, n_vars = check_integer("n_obs", n_obs, 1), check_integer("n_vars", n_vars, 1)
    check_choice("layout", layout, _REGIONS)
    check_choice("lattice", lattice, ("free", "square", "hex"))
    for name, value in {"mean_counts": mean_counts, "effect": effect, "mixing": mixing}.items():
        check_number(name, value, 0, np.inf, closed=True)
    # Expression has a stream of its own, so one seed gives the same biology at any size.
    biology, rng = np.random.default_rng(resolve_seed(random_state)).spawn(2)

    names = _REGIONS[layout]
    xy = _positions(n_obs, lattice, rng)
    region = _regions(xy, layout)
    shift = effect * _inherited(names, n_vars, biology) * (biology.random(n_vars) < 0.3)
    shares = np.exp(mixing * _inherited(names, _N_CELL_TYPES, biology))
    markers = biology.normal(0, 1.2, (_N_CELL_TYPES, n_vars)) * (biology.random((_N_CELL_TYPES, n_vars)) < 0.2)
    rates = np.exp(biology.normal(0, 1, n_vars) + shift[:, None] + markers).reshape(-1, n_vars)

    cumulative = np.cumsum(shares / shares.sum(axis=1, keepdims=True), axis=1)[:, :-1]
    cell_type = (rng.random((n_obs, 1)) > cumulative[region]).sum(axis=1)
    totals = rng.poisson(mean_counts * rng.gamma(8, 1 / 8, n_obs))
    obs = {
        "region": pd.Categorical.from_codes(region, names),
        "cell_type": pd.Categorical.from_codes(cell_type, [f"type_{i}" for i in range(_N_CELL_TYPES)]),
        MICRONS: 1.0,
    }
    return AnnData(
        _counts(rates, region * _N_CELL_TYPES + cell_type, totals, rng),
        obs=pd.DataFrame(obs, index=[f"cell_{i}" for i in range(n_obs)]),
        var=pd.DataFrame(index=[f"gene_{i}" for i in range(n_vars)]),
        obsm={"spatial": xy * 10 * np.sqrt(n_obs)},
    )


def _positions(n: int, lattice: str, rng: np.random.Generator) -> Array:
    if lattice == "free":
        return rng.random((n, 2))
    height = np.sqrt(3) / 2 if lattice == "hex" else 1.0
    width = int(np.ceil(np.sqrt(n * height)))
    row, column = np.divmod(np.arange(n), width)
    return np.column_stack([column + (lattice == "hex") * (row % 2) / 2, row * height]) / width


def _regions(xy: Array, layout: str) -> Array:
    x, y = xy.T

    def disc(centre_x: float, centre_y: float, radius: float) -> Array:
        return np.hypot(x - centre_x, y - centre_y) < radius

    wave = y + 0.06 * np.sin(6 * x)
    if layout == "layers":
        return np.digitize(wave, [0.2, 0.27, 0.5, 0.72, 0.79])
    if layout == "nested":
        places = [disc(0.66, 0.38, 0.17), disc(0.66, 0.38, 0.29), disc(0.22, 0.3, 0.18), wave > 0.82, wave > 0.55]
        return np.select(places, [5, 4, 3, 2, 1], 0)
    if layout == "rare":
        small = disc(0.3, 0.3, 0.08)
    else:
        centres = [(0.15, 0.15), (0.5, 0.2), (0.85, 0.15), (0.25, 0.47), (0.75, 0.47)]
        small = np.any([disc(*centre, 0.08) for centre in centres], axis=0)
    return np.select([small, wave > 0.68, x > 0.5], [3, 2, 1], 0)


def _inherited(names: tuple[str, ...], size: int, rng: np.random.Generator) -> Array:
    """For each region, the sum of one random step an ancestor, smaller further down."""
    paths = [name.split(".") for name in names]
    lineages = [[tuple(path[: depth + 1]) for depth in range(len(path))] for path in paths]
    nodes = sorted({node for lineage in lineages for node in lineage})
    steps = {node: rng.normal(0, 0.75 ** (len(node) - 1), size) for node in nodes}
    return np.array([sum(steps[node] for node in lineage) for lineage in lineages])


def _counts(rates: Array, group: Array, totals: Array, rng: np.random.Generator) -> sparse.csr_matrix:
    """Draw each molecule's gene, so that the cost follows the counts and not cells × genes."""
    n_vars = rates.shape[1]
    cumulative = np.cumsum(rates / rates.sum(axis=1, keepdims=True), axis=1)[:, :-1]
    step = max(1, int(_MOLECULES_PER_BLOCK / max(totals.mean(), 1)))
    blocks = []
    for start in range(0, len(group), step):
        sizes = totals[start : start + step]
        of_molecule = np.repeat(group[start : start + step], sizes)
        genes = np.empty(len(of_molecule), np.int32)
        for g, cdf in enumerate(cumulative):
            chosen = np.flatnonzero(of_molecule == g)
            genes[chosen] = np.searchsorted(cdf, rng.random(len(chosen)))
        parts = np.ones(len(genes), np.float32), genes, np.r_[0, np.cumsum(sizes)]
        block = sparse.csr_matrix(parts, shape=(len(sizes), n_vars))
        block.sum_duplicates()
        blocks.append(block)
    return sparse.vstack(blocks, format="csr")
