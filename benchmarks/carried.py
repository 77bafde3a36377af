"""Names carried to a section from the others of its study, beside Scanpy's `ingest` and CellTypist."""

import tempfile
from pathlib import Path

import anndata as ad
import harness
import numpy as np
import pandas as pd
import scanpy as sc
from drawing import Drawer
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph
from strokes import spread

import hkc

STUDIES = {
    "HER2": [f"her2_{section}" for section in harness.HER2],
    "DLPFC": ["dlpfc_151673", "dlpfc_151510"],
    "Heart": ["heart_4", "heart_5"],
}


def load(path):
    adata = ad.read_h5ad(path)
    region = adata.obs["region"].astype(object).replace("^Layer_?", "L", regex=True)
    adata.obs = region.where(region != "undetermined").to_frame()
    return adata


def ours(reference, query):
    hkc.tl.hkc(reference := reference.copy(), library_key="section")
    hkc.tl.mark(reference, "region")
    with tempfile.TemporaryDirectory() as folder:
        hkc.io.write_model(reference, path := Path(folder, "model.h5"))
        hkc.tl.transfer(query, path)
    found = {"`hkc.tl.transfer`": query.obs["hkc_name"].astype(str)}
    drawer = Drawer(query)
    drawer.marks[:] = -1
    names = drawer.names.astype(str).get_indexer(query.obs["hkc_name"])
    for _ in range(5):
        drawer.correct(names)
        names = spread(query, drawer)
    return found | {"Then five corrections": query.obs["hkc_name"].astype(str).where(drawer.marks < 0)}


def peers(reference, query):
    import celltypist

    genes = reference.var_names.intersection(query.var_names)
    reference, query = reference[reference.obs["region"].notna(), genes].copy(), query[:, genes].copy()
    for adata in (reference, query):
        sc.pp.normalize_total(adata, target_sum=1e4), sc.pp.log1p(adata)
    model = celltypist.train(
        reference, "region", use_SGD=True, random_state=0
    )  # its other solver needs scikit-learn < 1.8
    found = {"CellTypist": celltypist.annotate(query, model).predicted_labels["predicted_labels"].astype(str)}
    sc.pp.highly_variable_genes(reference, n_top_genes=2000, subset=True)
    reference.obs["region"] = reference.obs["region"].astype("category")
    sc.pp.pca(reference), sc.pp.neighbors(reference)
    sc.tl.ingest(query := query[:, reference.var_names].copy(), reference, obs="region", embedding_method="pca")
    found["`sc.tl.ingest`"] = query.obs["region"].astype(str)
    near = kneighbors_graph(query.obsm["spatial"], 19, include_self=True)
    for name, labels in list(found.items()):
        votes = pd.get_dummies(labels)
        found[f"{name}, smoothed"] = pd.Series(
            votes.columns[np.argmax(near @ votes.to_numpy(float), axis=1)], labels.index
        )
    return found


def main():
    folders, rows = harness.parser(__doc__).parse_args().folders, []
    for study, sections in STUDIES.items():
        parts = {name: load(harness.section_path(name, folders)) for name in sections}
        for name, query in parts.items():
            reference = ad.concat(
                {n: part for n, part in parts.items() if n != name}, label="section", index_unique="-"
            )
            for method, labels in (ours(reference, query.copy()) | peers(reference, query)).items():
                scored = query.obs["region"].notna() & labels.notna()
                rows.append((method, study, adjusted_rand_score(query.obs["region"][scored], labels[scored])))
    table = pd.DataFrame(rows, columns=["Method", "Study", "ARI"]).pivot_table("ARI", "Method", "Study", sort=False)
    harness.publish("carried", table.assign(Mean=table.mean(axis=1)))


if __name__ == "__main__":
    main()
