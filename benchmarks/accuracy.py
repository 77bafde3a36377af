"""Every method on the 18 labelled sections: ARI, NMI, purity, and a sheet of maps."""

import argparse
from itertools import combinations

import anndata as ad
import harness
import matplotlib.pyplot as plt
import numpy as np
import ours
import pandas as pd
from peers import ENVIRONMENT
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

from hkc.metrics import dendrogram_purity

METHODS = {
    "default": "H-KC",
    "unknown_k": "H-KC, k not given",
    "kmeans": "k-means",
    "bisecting_kmeans": "Bisecting k-means",
    "ward": "Ward",
    "mixture": "Shared-covariance mixture",
    "leiden": "Leiden",
    "banksy": "BANKSY",
    "spatialleiden": "SpatialLeiden",
    "cellcharter": "CellCharter",
    "spagcn": "SpaGCN",
}


def measure(runs, truth, mask):
    def mean(score):
        return np.mean([score(truth[mask], run["labels"][mask]) for run in runs])

    trees = [run for run in runs if "linkage" in run]
    pairs = [adjusted_rand_score(a["labels"], b["labels"]) for a, b in combinations(runs, 2)]
    return {
        "ARI": mean(adjusted_rand_score),
        "NMI": mean(normalized_mutual_info_score),
        "Purity": np.mean([dendrogram_purity(r["linkage"], r["labels"][mask], truth[mask]) for r in trees] or [np.nan]),
        "Between seeds": np.mean(pairs or [np.nan]),
        "Runs": len(runs),
    }


def draw(ax, xy, labels, truth):
    """Colour each region as the published one that it overlaps most."""
    table = np.zeros((labels.max() + 1, max(labels.max(), truth.max()) + 1))
    np.add.at(table, (labels[truth >= 0], truth[truth >= 0]), 1)
    colour = linear_sum_assignment(-table)[1][labels]
    colours = plt.get_cmap("tab20")((2 * colour + colour // 10) % 20)
    colours[labels < 0] = 0.85, 0.85, 0.85, 1
    ax.scatter(*xy.T, c=colours, s=5500 / len(xy), linewidths=0)
    ax.set_aspect("equal")
    ax.invert_yaxis()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--reuse", nargs="*", default=[], choices=METHODS, help="report the saved runs of these")
    args = parser.parse_args()

    shape = len(args.methods) + 1, len(harness.SECTIONS)
    figure, axes = plt.subplots(*shape, figsize=(1.5 * shape[1] + 1, 1.45 * shape[0]), layout="constrained")
    rows = []
    for (section, platform), column in zip(harness.SECTIONS.items(), axes.T, strict=True):
        adata = ad.read_h5ad(path := harness.section_path(section))
        (mask, k), xy = harness.scored(adata), adata.obsm["spatial"]
        truth = pd.factorize(adata.obs["region"].where(mask))[0]
        draw(column[0], xy, truth, truth)
        column[0].set_title(section, fontsize=9)
        for method, ax in zip(args.methods, column[1:], strict=True):
            folder = harness.WORK / "accuracy" / method / section
            if method in args.reuse:
                runs = harness.load(folder, range(args.seeds))
            elif method not in ENVIRONMENT:
                run = getattr(ours, method)(adata.copy(), k)
                runs = [
                    found if isinstance(found := run(seed), dict) else {"labels": found} for seed in range(args.seeds)
                ]
            else:
                runs = harness.run(method, path, folder, k=k, seeds=range(args.seeds))
            if runs:
                rows.append(
                    {"Method": METHODS[method], "section": section, "platform": platform, **measure(runs, truth, mask)}
                )
                draw(ax, xy, runs[0]["labels"], truth)
            else:
                print(f"{METHODS[method]} has no result on {section}")
    for ax in axes.flat:
        ax.set(xticks=[], yticks=[], frame_on=False)
    for ax, name in zip(axes[:, 0], ["Published", *map(METHODS.get, args.methods)], strict=True):
        ax.set_ylabel(name, fontsize=7)

    table = pd.DataFrame(rows)
    by_method = table.groupby("Method", sort=False)
    summary = by_method[["ARI", "NMI", "Purity", "Between seeds"]].mean()
    summary["Runs"] = by_method["Runs"].sum().astype(str) + f" of {args.seeds * shape[1]}"
    harness.publish("accuracy", summary)
    harness.publish("accuracy_by_platform", table.pivot_table("ARI", "Method", "platform", sort=False))
    harness.publish_figure("accuracy_maps", figure, dpi=55)


if __name__ == "__main__":
    main()
