"""What each part of the default gains: the default with one thing taken back; and simulated tissue."""

from contextlib import nullcontext
from unittest.mock import patch

import anndata as ad
import harness
import levels
import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.metrics import adjusted_rand_score

import hkc
from hkc.core.clustering import joining
from hkc.core.kernels import scaling

SEEDS = range(2)
SIMULATED = {
    "Nested": {},
    "Thin layers": {"layout": "layers"},
    "2% region": {"layout": "rare"},
    "Islands": {"layout": "islands"},
    "Mix of cell types only": {"effect": 0, "mixing": 1.2, "n_obs": 8000},
    "15 counts a spot": {"mean_counts": 15, "n_obs": 8000, "lattice": "square"},
}


VARIANTS = {
    "Default": ({}, nullcontext()),
    "Partitions of 8 or 9 cells only": ({"psi": 8}, nullcontext()),
    "Always 4 hops": ({"n_hops": 4}, nullcontext()),
    "Extreme spots not tamed": ({}, patch.object(scaling, "TAMING", 0)),
    "No weight on spots that stand far apart": ({}, patch.object(joining, "FAR", np.inf)),
}


def confidence(sections):
    """How often a spot's region is mostly of its own published label, by confidence."""
    rows = {}
    for name, adata in sections.items():
        mask, k = harness.scored(adata)
        hkc.tl.hkc(adata, k, use_rep=harness.attributes(adata))
        obs = adata.obs[mask]
        right = (
            pd.crosstab(obs["hkc"], obs["region"]).idxmax(axis=1).astype(str)[obs["hkc"]].to_numpy() == obs["region"]
        )
        thirds = pd.qcut(
            obs["hkc_confidence"].rank(method="first"), 3, ["Least confident third", "Middle", "Most confident"]
        )
        rows[name] = right.groupby(thirds, observed=True).mean()
    return pd.DataFrame(rows).T.groupby(harness.SECTIONS, sort=False).mean().rename_axis("Platform")


def main():
    sc.settings.verbosity, sc.settings.n_jobs = 0, 2
    sections = {name: ad.read_h5ad(harness.section_path(name)) for name in harness.SECTIONS}
    simulated = {name: hkc.datasets.simulate(**options) for name, options in SIMULATED.items()}
    hippocampus = ad.read_h5ad(harness.section_path("verafish_hippocampus"))
    hkc.tl.hkc(hippocampus)
    harness.publish_figure("hippocampus", hkc.pl.hkc_dendrogram(hippocampus, show=False).figure)
    harness.publish("confidence", confidence(sections))
    made = {}
    for name, adata in simulated.items():
        hkc.tl.hkc(adata, adata.obs["region"].nunique())
        made[name] = adjusted_rand_score(adata.obs["region"], adata.obs["hkc"])
    harness.publish("simulated", pd.DataFrame({"ARI": made}).rename_axis("Tissue"))
    table = {}
    for name, (options, change) in VARIANTS.items():
        with change:
            table[name] = pd.DataFrame(
                [levels.measure(adata, seed, **options) for adata in sections.values() for seed in SEEDS]
            ).mean()
    harness.publish("ablations", pd.DataFrame(table).T.rename_axis("Variant"), digits=3)


if __name__ == "__main__":
    main()
