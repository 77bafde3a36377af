"""What each departure from the paper gains: the default with one thing taken back, on real and simulated tissue."""

from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import anndata as ad
import harness
import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.metrics import adjusted_rand_score

import hkc
from hkc.core import _loops, estimator, tree
from hkc.pp import _prepare

SEEDS = range(3)
SIMULATED = {
    "Nested": {},
    "Thin layers": {"layout": "layers"},
    "2% region": {"layout": "rare"},
    "Islands": {"layout": "islands"},
    "Mix of cell types only": {"effect": 0, "mixing": 1.2, "n_obs": 8000},
    "15 counts a spot": {"mean_counts": 15, "n_obs": 8000, "lattice": "square"},
}


def with_views(change):
    fit = _prepare.fit_projection

    def changed(*args):
        projection = fit(*args)
        return replace(projection, views=change(projection.views))

    return patch.object(_prepare, "fit_projection", changed)


def flat_likelihood(likelihood, prior, floor):
    likelihood[:] = prior


VARIANTS = {
    "Default": ({}, nullcontext()),
    "Spheres, with the paper's rules throughout": ({"kernel": "spheres"}, nullcontext()),
    "Always 4 hops": ({"n_hops": 4}, nullcontext()),
    "No view with scaled genes": ({}, with_views(lambda views: views[:1])),
    "No depth attribute": ({}, with_views(lambda views: [view[1:] for view in views])),
    "No sharpening of borders": ({}, patch.object(_loops, "weigh_by_prior", flat_likelihood)),
    "Cores by K-psKC": ({"core_method": "pskc"}, nullcontext()),
    "Scores not smoothed": ({}, patch.object(estimator, "SCORE_SMOOTHING", 0)),
    "The two largest cores as anchors": ({}, patch.object(tree, "by_best_anchors", tree.by_largest_anchors)),
    "Tree from the fitted kernel": ({}, patch.object(estimator, "_coarse_features", lambda *_: None)),
}


def score(adata, seeds, **options):
    mask, k = harness.scored(adata)
    truth, scores = adata.obs["region"][mask], []
    for seed in seeds:
        hkc.tl.hkc(adata, k, random_state=seed, **options)
        labels = adata.obs["hkc"][mask]
        scores.append(
            (
                adjusted_rand_score(truth, labels),
                hkc.metrics.dendrogram_purity(adata.uns["hkc"]["linkage"], labels, truth),
            )
        )
    return np.mean(scores, axis=0)


def root_split(adata):
    """Whether the first split of the last run follows the top of the simulated tree."""
    hkc.tl.cut(adata, 2)
    return adjusted_rand_score(adata.obs["region"].str.split(".").str[0], adata.obs["hkc_2"])


def confidence(sections):
    """How often a spot's region is mostly of its own published label, by confidence."""
    rows = {}
    for name, adata in sections.items():
        mask, k = harness.scored(adata)
        hkc.tl.hkc(adata, k)
        obs = adata.obs[mask]
        right = (
            pd.crosstab(obs["hkc"], obs["region"]).idxmax(axis=1).astype(str)[obs["hkc"]].to_numpy() == obs["region"]
        )
        thirds = pd.qcut(
            obs["hkc_confidence"].rank(method="first"), 3, ["Least confident third", "Middle", "Most confident"]
        )
        rows[name] = right.groupby(thirds, observed=True).mean()
    return pd.DataFrame(rows).T.rename_axis("Section")


def main():
    sc.settings.verbosity, sc.settings.n_jobs = 0, 2
    sections = {name: ad.read_h5ad(harness.section_path(name)) for name in harness.SECTIONS}
    simulated = {name: hkc.datasets.simulate(**options) for name, options in SIMULATED.items()}
    harness.publish("confidence", confidence(sections))
    table = {}
    for name, (options, change) in VARIANTS.items():
        with change:
            real = np.mean([score(adata, SEEDS, **options) for adata in sections.values()], axis=0)
            made = {scenario: score(adata, [0], **options)[0] for scenario, adata in simulated.items()}
        root = np.mean([root_split(adata) for adata in simulated.values()])
        table[name] = {
            "ARI": real[0],
            "Purity": real[1],
            "Simulated ARI": np.mean(list(made.values())),
            "Simulated first split": root,
        }
        if name == "Default":
            harness.publish("simulated", pd.DataFrame({"ARI": made}).rename_axis("Tissue"))
    harness.publish("ablations", pd.DataFrame(table).T.rename_axis("Variant"), digits=3)


if __name__ == "__main__":
    main()
