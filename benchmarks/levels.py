"""The tree at every level, by platform, beside the tree that a user would make of the best peer's regions."""

import anndata as ad
import harness
import numpy as np
import pandas as pd
from scipy.cluster import hierarchy
from sklearn.metrics import adjusted_rand_score

import hkc
from hkc.core.clustering.dendrogram import linkage_splits

#: A seed moves the mean over sections by about 0.01, which is as much as most changes do.
SEEDS = 20


def tree_scores(labels, linkage, truth):
    """ARI of the cut with the true number of regions, and each region's best F1 over all nodes."""
    table = np.zeros((len(linkage) + 1, truth.max() + 1))
    np.add.at(table, (labels, truth), 1)
    nodes = np.array([*table, *(table[[*left, *right]].sum(axis=0) for left, right in linkage_splits(linkage))])
    cut = hierarchy.cut_tree(linkage, min(table.shape)).ravel()[labels]
    f1 = 2 * nodes / (nodes.sum(axis=1, keepdims=True) + table.sum(axis=0))
    return {"Cut": adjusted_rand_score(truth, cut), "Nodes": f1.max(axis=0).mean()}


def measure(adata, seed, **options):
    """One run serves all columns, since the tree does not depend on the number asked for."""
    mask, k = harness.scored(adata)
    truth = pd.factorize(adata.obs["region"][mask])[0]
    hkc.tl.hkc(adata, random_state=seed, use_rep=harness.attributes(adata), **options)
    hkc.tl.cut(adata, min(max(20, k), adata.obs["hkc_finest"].max() + 1), key_added="deep")
    scores = tree_scores(adata.obs["deep"].cat.codes.to_numpy()[mask], adata.uns["deep"]["linkage"], truth)
    return scores | {"Found": adjusted_rand_score(truth, adata.obs["hkc"][mask])}


def first_split(adata):
    """The share of spots that the first split puts on the right side of cancer against the rest."""
    mask = harness.scored(adata)[0]
    hkc.tl.cut(adata, 2)
    same = (adata.obs["region"][mask].str.contains("cancer") == (adata.obs["hkc_2"][mask] == "0")).mean()
    return max(same, 1 - same)


def main():
    rows, splits = [], []
    for name, platform in harness.SECTIONS.items():
        adata = ad.read_h5ad(path := harness.section_path(name))
        for seed in range(SEEDS):
            rows.append({"Method": "H-KC", "Platform": platform, **measure(adata, seed)})
            splits += [(name, first_split(adata))] if platform == "HER2" else []
        mask, k = harness.scored(adata)
        for run in harness.run(
            "spatialleiden_tree", path, harness.WORK / "accuracy" / "spatialleiden_tree" / name, k=k, reuse=True
        ):
            scores = tree_scores(run["labels"][mask], run["linkage"], pd.factorize(adata.obs["region"][mask])[0])
            rows.append({"Method": "SpatialLeiden and dendrogram", "Platform": platform, **scores})
    table = pd.DataFrame(rows)
    table = pd.concat([table, table.assign(Platform="All")]).pivot_table(
        ["Cut", "Found", "Nodes"], "Platform", "Method", sort=False
    )
    table.columns = [column if method == "H-KC" else f"{column}, {method}" for column, method in table]
    harness.publish("levels", table[sorted(table, key=lambda name: "," in name)], digits=3)
    harness.publish("first_split", pd.DataFrame(splits, columns=["Section", "Right side"]).groupby("Section").mean().T)


if __name__ == "__main__":
    main()
