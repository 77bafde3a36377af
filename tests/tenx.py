"""Write an AnnData as 10x Genomics' pipelines would."""

import json

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.io import mmwrite


def write_matrix(adata, path):
    with h5py.File(path, "w") as file:
        file.attrs["library_ids"] = np.array(["slide"], "S")
        names = np.array(adata.var_names, "S")
        entries = {"data": adata.X.data.astype(np.int32), "indices": adata.X.indices, "indptr": adata.X.indptr}
        entries |= {"shape": adata.shape[::-1], "barcodes": np.array(adata.obs_names, "S")}
        entries |= {"features/id": names, "features/name": names, "features/genome": np.full(len(names), b"none")}
        for name, values in (entries | {"features/feature_type": np.full(len(names), b"Gene Expression")}).items():
            file[f"matrix/{name}"] = values


def positions(adata):
    x, y = np.rint(adata.obsm["spatial"] * 1000).astype(int).T
    columns = {"in_tissue": 1, "array_row": 0, "array_col": 0, "pxl_row_in_fullres": y, "pxl_col_in_fullres": x}
    return pd.DataFrame(columns, pd.Index(adata.obs_names, name="barcode"))[::-1]


def write_visium(adata, folder):
    (spatial := folder / "spatial").mkdir(parents=True)
    write_matrix(adata, folder / "filtered_feature_bc_matrix.h5")
    positions(adata).to_csv(spatial / "tissue_positions.csv")
    scales = {"tissue_hires_scalef": 1e-4, "tissue_lowres_scalef": 1e-4, "spot_diameter_fullres": 5000}
    (spatial / "scalefactors_json.json").write_text(json.dumps(scales))
    for size in ("hires", "lowres"):
        plt.imsave(spatial / f"tissue_{size}_image.png", np.ones((30, 30, 3)))


def write_xenium(adata, folder):
    folder.mkdir()
    write_matrix(adata, folder / "cell_feature_matrix.h5")
    x, y = adata.obsm["spatial"].T
    cells = {"cell_id": adata.obs_names, "x_centroid": x, "y_centroid": y, "cell_area": 9.0, "nucleus_area": 4.0}
    pd.DataFrame(cells).to_parquet(folder / "cells.parquet")


def write_mtx(adata, folder, prefix=""):
    folder.mkdir(parents=True, exist_ok=True)
    mmwrite(folder / f"{prefix}matrix.mtx", adata.X.T.astype(int))
    (folder / f"{prefix}barcodes.tsv").write_text("\n".join(adata.obs_names) + "\n")
    (folder / f"{prefix}features.tsv").write_text(
        "".join(f"id_{name}\t{name}\tGene Expression\n" for name in adata.var_names)
    )
