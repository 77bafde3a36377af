"""Every method on labelled sections, each asked for the published number of regions: ARI, and a sheet of maps."""

import anndata as ad
import harness
import matplotlib.pyplot as plt
import numpy as np
import ours
import pandas as pd
from peers import ENVIRONMENT
from scipy.optimize import linear_sum_assignment

METHODS = {
    "default": "H-KC",
    "unknown_k": "H-KC, k not given",
    "spatialleiden": "SpatialLeiden",
    "graphst": "GraphST",
    "nichepca": "NichePCA",
    "banksy": "BANKSY",
    "cellcharter": "CellCharter",
    "spagcn": "SpaGCN",
    "leiden": "Leiden",
    "kmeans": "k-means",
    "bisecting_kmeans": "Bisecting k-means",
    "ward": "Ward",
    "mixture": "Mixture",
}
#: Above this many spots, most peers need hours or a dense matrix of distances.
MAX_SPOTS = 20_000


def runs_of(method, adata, path, args):
    """The labels of each seed."""
    k, folder = harness.scored(adata)[1], harness.WORK / "accuracy" / method / path.stem
    if method not in ENVIRONMENT:
        found = map(getattr(ours, method)(adata.copy(), k), range(args.seeds))
    elif args.saved:
        found = harness.load(folder, range(args.peer_seeds))
    else:
        found = harness.run(method, path, folder, k=k, seeds=range(args.peer_seeds), reuse=True)
    return [run["labels"] if isinstance(run, dict) else run for run in found]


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
    parser = harness.parser(__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peer-seeds", type=int, default=1)
    parser.add_argument("--saved", action="store_true", help="report the peers' saved runs, and start none")
    args = parser.parse_args()
    paths = [path for paths in harness.labelled(args.folders).values() for path in paths]
    paths = [path for path in paths if ad.read_h5ad(path).n_obs <= MAX_SPOTS]

    shape, scores = (len(args.methods) + 1, len(paths)), {}
    size = 1.5 * shape[1] + 1, 1.45 * shape[0]
    figure, axes = plt.subplots(*shape, figsize=size, layout="constrained", squeeze=False)
    for path, column in zip(paths, axes.T, strict=True):
        xy = (adata := ad.read_h5ad(path)).obsm["spatial"]
        truth = pd.factorize(adata.obs["region"].where(harness.scored(adata)[0]))[0]
        draw(column[0], xy, truth, truth)
        column[0].set_title(path.stem.removeprefix("pcs_")[:20], fontsize=9)
        for method, ax in zip(args.methods, column[1:], strict=True):
            runs = runs_of(method, adata, path, args)
            scores[path.stem, METHODS[method]] = np.mean([harness.accuracy(adata, run) for run in runs] or [np.nan])
            if runs:
                draw(ax, xy, runs[0], truth)
    for ax in axes.flat:
        ax.set(xticks=[], yticks=[], frame_on=False)
    for ax, name in zip(axes[:, 0], ["Published", *map(METHODS.get, args.methods)], strict=True):
        ax.set_ylabel(name, fontsize=9)

    table = pd.Series(scores).unstack(sort=False)
    by_study = table.groupby(list(map(harness.study_of, paths))).agg(lambda own: own.mean(skipna=False)).T
    by_study.insert(0, "Mean of studies", by_study.mean(axis=1, skipna=False))
    by_study.insert(0, "Mean of sections", table.mean(skipna=False))
    name = "_".join(["accuracy", *(folder.name for folder in args.folders)])
    harness.publish(name, by_study.rename_axis("Method"))
    harness.WORK.mkdir(parents=True, exist_ok=True)
    figure.savefig(harness.WORK / f"{name}.png", dpi=65)


if __name__ == "__main__":
    main()
