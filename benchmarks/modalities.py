"""Cell types alone against Harmonics, and what the stain adds. Real sections with either come from the folders."""

import anndata as ad
import harness
import numpy as np
import pandas as pd
import strokes
import tissues
from drawing import Drawer
from sklearn.metrics import adjusted_rand_score

import hkc

SEEDS = range(5)


def cell_types(path, adata):
    types, k = ad.AnnData(obs=adata.obs, obsm={"spatial": adata.obsm["spatial"]}), harness.scored(adata)[1]
    scores, seconds = [], []
    for seed in SEEDS:
        seconds.append(harness.timed(lambda s=seed: hkc.tl.hkc(types, k, modalities="cell_type", random_state=s)))
        scores.append(harness.accuracy(adata, types.obs["hkc"]))
    row = {"H-KC": np.mean(scores), "Its worst seed": min(scores), "Its best": max(scores)}
    for run in harness.run("harmonics", path, harness.WORK / "types" / path.stem, k=k, threads=2, timeout=900):
        row |= {"Harmonics": harness.accuracy(adata, run["labels"]), "× H-KC's time": run["wall"] / np.median(seconds)}
    return row


def stain(adata):
    hkc.pp.image_features(adata)
    row, k = {}, harness.scored(adata)[1]
    for name, modalities in {"genes": None, "with H&E": ["X_image"]}.items():
        scores = []
        for seed in SEEDS:
            options = {"modalities": modalities, "use_rep": harness.attributes(adata), "random_state": seed}
            run, drawer = hkc.tl.hkc(adata, k, copy=True, **options), Drawer(adata, seed)
            found = strokes.spread(run, drawer)[drawer.open]
            scores.append(
                (harness.accuracy(run, run.obs["hkc"]), adjusted_rand_score(drawer.truth[drawer.open], found))
            )
        row[f"Tree: {name}"], row[f"Strokes: {name}"] = np.mean(scores, axis=0)
    return dict(sorted(row.items(), key=lambda item: item[0].startswith("Strokes")))


def main():
    paths = [path for own in harness.labelled(harness.parser(__doc__).parse_args().folders).values() for path in own]
    types, stains = {}, {}
    for path in [*paths, tissues.mixes(20_000, 8, 12, bands=True)]:
        if "cell_type" in (adata := ad.read_h5ad(path)).obs:
            types[path.stem] = cell_types(path, adata)
        if "spatial" in adata.uns:
            stains[path.stem] = stain(adata)
    for name, rows in {"cell_types": types, "stain": stains}.items():
        if rows:
            harness.publish(name, pd.DataFrame(rows).T.rename_axis("Section"))


if __name__ == "__main__":
    main()
