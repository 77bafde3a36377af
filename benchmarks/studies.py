"""Batch correction against Harmony, the level and power of the comparison, and the cost of many libraries."""

import sys
from dataclasses import replace
from unittest.mock import patch

import anndata as ad
import harness
import numpy as np
import pandas as pd
import speed
from scipy import stats
from scipy.spatial import KDTree
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

import hkc
from hkc.core.clustering.dendrogram import Dendrogram
from hkc.core.comparison import Design, compare_splits
from hkc.core.expression.attributes import make_attributes


def thinned_by_gene(adata, low, rng):
    adata = adata.copy()
    adata.X.data = rng.binomial(adata.X.data.astype(int), rng.uniform(low, 1, adata.n_vars)[adata.X.indices]).astype(
        "f4"
    )
    return adata


def tiles(adata, across):
    xy = adata.obsm["spatial"]
    return ((xy - xy.min(axis=0)) / np.ptp(xy, axis=0) * across * 0.9999).astype(int) @ [across, 1]


def studies(rng):
    first, second = (ad.read_h5ad(harness.section_path(f"dlpfc_15167{i}")) for i in (3, 4))
    second, made = thinned_by_gene(second, 0.2, rng), hkc.datasets.simulate(12_000, effect=0.9)
    half = thinned_by_gene(made[6000:], 0.2, rng)
    for name, parts in {
        "Two sections, one thinned gene by gene": [first, second],
        "The second holds only white matter": [first, second[second.obs["region"] == "WM"]],
        "Simulated; the second lacks the tumour": [made[:6000], half[half.obs["region"].str.startswith("normal")]],
    }.items():
        yield name, ad.concat(parts, label="batch", index_unique="-")
    first.obs["batch"] = pd.Categorical(tiles(first, 3))
    yield "One section as nine fields", first
    made.obs["batch"], xy = pd.Categorical(tiles(made, 6)), made.obsm["spatial"]
    centres = pd.DataFrame(xy).groupby(tiles(made, 6)).transform("mean").to_numpy()
    yield (
        "Simulated microarray of 36 cores",
        made[KDTree(np.unique(centres, axis=0)).query(xy)[0] < np.ptp(xy) / 14].copy(),
    )


def with_harmony(adata, k):
    """Harmony on the same attributes. It is under the GPL, so only this benchmark imports it."""
    from harmonypy import run_harmony

    def describe(given, layout, recipe, seed):
        found = make_attributes(given.source, layout, recipe, seed)
        values = run_harmony(
            found.points.values.astype(float), adata.obs[["batch"]].astype(str), ["batch"], verbose=False
        ).Z_corr
        return replace(found, points=replace(found.points, values=np.asarray(values, "f4", order="C")))

    with patch("hkc._pipeline.main.describe", describe):
        hkc.tl.hkc(adata, k, library_key="batch")


def correction():
    methods = {
        "H-KC": lambda adata, k: hkc.tl.hkc(adata, k, library_key="batch"),
        "Harmony": with_harmony,
        "None": lambda adata, k: hkc.tl.hkc(adata, k, library_key="batch", correct_sections=False),
    }
    rows = {}
    for name, adata in studies(np.random.default_rng(0)):
        (mask, k), rows[name] = harness.scored(adata), {}
        for method, run in methods.items():
            run(adata, k)
            obs = adata.obs[mask]
            within = [
                (adjusted_mutual_info_score(part["batch"], part["hkc"]), len(part))
                for _, part in obs.groupby("region", observed=True)
                if part["batch"].nunique() > 1
            ]
            mixing = 1 - np.average([value for value, _ in within], weights=[size for _, size in within])
            rows[name][method] = f"{adjusted_rand_score(obs['region'], obs['hkc']):.2f} / {mixing:.2f}"
    harness.publish("batches", pd.DataFrame(rows).T.rename_axis("Study"))


def comparison(n_studies=1000):
    """Eight regions in a balanced tree. With an effect, the first has 2.5 times its size in the second group."""
    pairs = [((i,), (i + 1,)) for i in range(0, 8, 2)]
    tree = Dendrogram(
        (((0, 1, 2, 3), (4, 5, 6, 7)), ((0, 1), (2, 3)), ((4, 5), (6, 7)), *pairs), tuple(range(7, 0, -1))
    )
    rng, rows = np.random.default_rng(0), {}
    for name, (sizes, spreads, lacking) in {
        "6 against 6": ((6, 6), (0.4, 0.4), 0),
        "3 against 3": ((3, 3), (0.4, 0.4), 0),
        "6 against 6, varying widely": ((6, 6), (1.5, 1.5), 0),
        "6 against 6, each region lacking in a quarter": ((6, 6), (0.4, 0.4), 0.25),
        "10 against 5, which vary twice as much": ((10, 5), (0.3, 0.6), 0),
    }.items():
        groups, found = np.repeat([0, 1], sizes), {1: [], 2.5: []}
        design = Design(pd.Categorical(groups), np.empty((len(groups), 0)))
        for effect in [1] * n_studies + [2.5] * (n_studies // 4):
            weights = rng.lognormal(0, np.take(spreads, groups)[:, None], (len(groups), 8)) * (
                rng.random((len(groups), 8)) >= lacking
            )
            weights[groups == 1, 0] *= effect
            counts = rng.poisson(weights * rng.lognormal(6, 1, (len(groups), 1)))
            shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
            flat = (
                stats.false_discovery_control(
                    np.nan_to_num(stats.ttest_ind(shares[groups == 0], shares[groups == 1]).pvalue, nan=1)
                )
                < 0.05
            )
            ours = compare_splits(tree, counts, design)["pvals_adj"].to_numpy() < 0.05
            found[effect].append(
                (ours.any(), flat.any(), ours[[0, 1, 3]].any(), flat[0], ours[[2, 4, 5, 6]].any(), flat[1:].any())
            )
        rows[name] = [*np.mean(found[1], axis=0)[:2], *np.mean(found[2.5], axis=0)[2:]]
    columns = [f"{what}: {who}" for what in ("Null", "Power", "Elsewhere") for who in ("tree", "t-test")]
    harness.publish("comparison", pd.DataFrame(rows, columns).T.rename_axis("Samples"), digits=3)


def libraries():
    """One simulated biology, as one section and as 200 that each hold all of it."""
    adata, seconds = ad.read_h5ad(speed.cells(10**6)), {}
    adata.obs["library"] = pd.Categorical(np.arange(adata.n_obs) // 5000)
    hkc.tl.hkc(adata[:20_000].copy(), library_key="library")
    for name, key in {"One section of 10⁶": None, "200 libraries of 5,000": "library"}.items():
        seconds[name] = (
            speed.timed(lambda key=key: hkc.tl.hkc(adata, library_key=key)),
            adjusted_rand_score(adata.obs["region"], adata.obs["hkc"]),
        )
    table = pd.DataFrame(seconds, ["Seconds", "ARI"]).T.rename_axis("Study")
    harness.publish("speed_libraries", table.assign(Ratio=table["Seconds"] / table["Seconds"].iloc[0]))


if __name__ == "__main__":
    for name in sys.argv[1:] or ("correction", "comparison", "libraries"):
        {"correction": correction, "comparison": comparison, "libraries": libraries}[name]()
