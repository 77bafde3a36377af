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
from hkc.core.expression import attributes
from hkc.core.kernels import _loops
from hkc.core.kernels.base import Kernel
from hkc.core.kernels.fitted import FittedKernel
from hkc.core.kernels.kinds import KERNELS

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
    fit = attributes.fit_projection

    def changed(*args):
        projection = fit(*args)
        return replace(projection, views=change(projection.views))

    return patch.object(attributes, "fit_projection", changed)


def flat_likelihood(likelihood, prior, floor):
    likelihood[:] = prior


def with_rules(**rules):
    return patch.dict(KERNELS, fitted=replace(KERNELS["fitted"], **rules))


VARIANTS = {
    "Default": ({}, nullcontext()),
    "Spheres, with the paper's rules throughout": ({"kernel": "spheres"}, nullcontext()),
    "Always 4 hops": ({"n_hops": 4}, nullcontext()),
    "No view with scaled genes": ({}, with_views(lambda views: views[:1])),
    "No depth attribute": ({}, with_views(lambda views: [view[1:] for view in views])),
    "No sharpening of borders": ({}, patch.object(_loops, "weigh_by_prior", flat_likelihood)),
    "Cores by K-psKC": ({"core_method": "pskc"}, nullcontext()),
    "Scores not smoothed": ({}, with_rules(score_smoothing=0)),
    "The two largest cores as anchors": ({}, with_rules(anchors="largest")),
    "Tree from the fitted kernel": ({}, patch.object(FittedKernel, "for_tree", Kernel.for_tree)),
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


def first_splits():
    """How well the first split follows tumour against normal, over six simulated biologies."""
    table = {}
    for name in ("Default", "The two largest cores as anchors", "Tree from the fitted kernel"):
        for title, effect in {"Subtle regions": 0.5, "Distinct regions": 1.5}.items():
            scores = []
            for seed in range(6):
                adata = hkc.datasets.simulate(effect=effect, random_state=seed)
                with VARIANTS[name][1]:
                    hkc.tl.hkc(adata, 6)
                hkc.tl.cut(adata, 2)
                scores.append(adjusted_rand_score(adata.obs["region"].str.startswith("tumour"), adata.obs["hkc_2"]))
            table.setdefault(title, {})[name] = np.mean(scores)
    harness.publish("first_split", pd.DataFrame(table).rename_axis("Variant"))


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
    hippocampus = ad.read_h5ad(harness.section_path("verafish_hippocampus"))
    hkc.tl.hkc(hippocampus)
    harness.publish_figure("hippocampus", hkc.pl.hkc_dendrogram(hippocampus, show=False).figure)
    harness.publish("confidence", confidence(sections))
    first_splits()
    table = {}
    for name, (options, change) in VARIANTS.items():
        with change:
            real = np.mean([score(adata, SEEDS, **options) for adata in sections.values()], axis=0)
            made = {scenario: score(adata, [0], **options)[0] for scenario, adata in simulated.items()}
        table[name] = {
            "ARI": real[0],
            "Purity": real[1],
            "Simulated ARI": np.mean(list(made.values())),
        }
        if name == "Default":
            harness.publish("simulated", pd.DataFrame({"ARI": made}).rename_axis("Tissue"))
    harness.publish("ablations", pd.DataFrame(table).T.rename_axis("Variant"), digits=3)


if __name__ == "__main__":
    main()
