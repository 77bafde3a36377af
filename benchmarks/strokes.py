"""Accuracy against the strokes drawn, beside other learners; and two sections from their files to their names."""

import anndata as ad
import harness
import matplotlib.pyplot as plt
import pandas as pd
from drawing import Drawer
from scipy.spatial import KDTree
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.neighbors import kneighbors_graph
from sklearn.semi_supervised import LabelSpreading

import hkc

CORRECTIONS = 0, 3, 10
SHOWN = "her2_H1", "slideseq_ovary_8h"


def spread(adata, drawer):
    hkc.tl.mark(adata, pd.Series(drawer.column, adata.obs_names))
    hkc.tl.spread(adata)
    return drawer.names.astype(str).get_indexer(adata.obs["hkc_name"])


def nearest(adata, drawer):
    marked = drawer.marks >= 0
    return drawer.marks[marked][KDTree(drawer.xy[marked]).query(drawer.xy)[1]]


def label_spreading(adata, drawer):
    """Its graph is kept with the section, since no stroke changes it."""
    if "alike" not in adata.obsp:
        adata.obsp["alike"] = (graph := kneighbors_graph(adata.obsm["X_wl"], 10)).maximum(graph.T)
    model = LabelSpreading(lambda *_: adata.obsp["alike"], alpha=0.9, max_iter=200)
    return model.fit(adata.obsm["X_wl"], drawer.marks).transduction_


def forest(adata, drawer):
    points, marked = adata.obsm["X_wl"], drawer.marks >= 0
    return RandomForestClassifier(random_state=0).fit(points[marked], drawer.marks[marked]).predict(points)


LEARNERS = {
    "`hkc.tl.spread`": spread,
    "Random forest": forest,
    "`LabelSpreading`": label_spreading,
    "Nearest stroke": nearest,
}


def session(adata, learn):
    """Each learner has its own errors corrected."""
    drawer, row = Drawer(adata), {}
    for step in range(max(CORRECTIONS) + 1):
        found, rest = learn(adata, drawer), drawer.open
        if step in CORRECTIONS:
            title = f"{step} corrections" if step else "One stroke a region"
            row[title] = adjusted_rand_score(drawer.truth[rest], found[rest])
        if learn is spread and step == 0 and not (right := (found == drawer.truth)[rest]).all():
            row["Confidence, AUC"] = roc_auc_score(right, adata.obs["hkc_name_confidence"][rest])
            row["outcomes"] = pd.DataFrame({"sure": adata.obs["hkc_name_confidence"][rest], "right": right})
        if step < max(CORRECTIONS):
            drawer.correct(found)
    return row | {"Share drawn on": (drawer.marks >= 0).mean()}, drawer


def draw(name, adata, drawer):
    figure, axes = plt.subplots(1, 3, figsize=(12.5, 3.6), layout="constrained")
    proposed = hkc.tl.hkc(ad.AnnData(adata.X, obsm={"spatial": drawer.xy}), copy=True)
    hkc.pl.hkc_spatial(proposed, ax=axes[0], title="1. Proposed regions", legend=False, show=False)
    hkc.pl.hkc_spatial(adata, ax=axes[2], title="3. Learnt labels", show=False)
    colours = dict(zip(adata.obs["hkc_name"].cat.categories, adata.uns["hkc_name_colors"], strict=True))
    marked, size = drawer.marks >= 0, 19_000 / adata.n_obs
    axes[1].scatter(*drawer.xy.T, c="#e4e4e4", s=size, linewidths=0)
    axes[1].scatter(*drawer.xy[marked].T, c=[colours[name] for name in drawer.column[marked]], s=size + 2, linewidths=0)
    axes[1].set(title="2. Strokes", aspect="equal", xlim=axes[2].get_xlim(), ylim=axes[2].get_ylim())
    axes[1].set_axis_off()
    harness.publish_figure(f"strokes_{name}", figure, dpi=80)


def off_by(tables):
    """Each section counts alike."""
    if not len(tables := tables.dropna()):
        return float("nan")
    table = pd.concat([own.sample(1000, replace=True, random_state=0) for own in tables])
    means = table.groupby(pd.qcut(table["sure"], 10, duplicates="drop"), observed=True).mean()
    return (means["sure"] - means["right"]).abs().mean()


def main():
    rows, shown = [], {}
    for folder, paths in harness.labelled(harness.parser(__doc__).parse_args().folders).items():
        for path in paths:
            adata = ad.read_h5ad(path)
            hkc.tl.hkc(adata, use_rep=harness.attributes(adata))
            hkc.pp.wl_embedding(adata, use_rep=harness.attributes(adata))
            for name, learn in LEARNERS.items():
                row, drawer = session(adata, learn)
                rows.append({"Set": folder, "Learner": name, **row})
                if path.stem in SHOWN and learn is spread:
                    draw(path.stem, adata, drawer)
                    shown[path.stem] = {name: value for name, value in row.items() if name != "outcomes"}
    groups = pd.DataFrame(rows).groupby(["Set", "Learner"], sort=False)
    table = groups.mean(numeric_only=True).assign(**{"Confidence, off by": groups["outcomes"].agg(off_by)})
    harness.publish("strokes", table[sorted(table, key=lambda title: "Confidence" in title)].reset_index(1))
    print(pd.DataFrame(shown).T.round(2))


if __name__ == "__main__":
    main()
