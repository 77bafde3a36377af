"""The ways to names on the same sections: the share of the unmarked spots that each gets right."""

import tempfile
from pathlib import Path

import anndata as ad
import carried
import harness
import numpy as np
import pandas as pd
from drawing import Drawer
from strokes import spread

import hkc


def right(adata):
    rest = adata.obs[adata.obs["region"].notna() & adata.obs.get("hkc_mark", pd.Series(index=adata.obs_names)).isna()]
    return (rest["hkc_name"].astype(str) == rest["region"]).mean()


def corrected(adata, drawer, n):
    for _ in range(n):
        drawer.correct(drawer.names.astype(str).get_indexer(adata.obs["hkc_name"]))
        spread(adata, drawer)
    return right(adata)


def ways(adata, reference, markers):
    hkc.tl.hkc(adata)
    spread(drawn := adata.copy(), drawer := Drawer(drawn))
    row = {"One scribble a label": right(drawn), "Then ten corrections": corrected(drawn, drawer, 10)}
    # Every other square of a board of four by four is outlined.
    xy = adata.obsm["spatial"]
    outlined = (4 * (xy - xy.min(axis=0)) // (np.ptp(xy, axis=0) + 1)).sum(axis=1) % 2 == 0
    hkc.tl.spread(half := hkc.tl.mark(adata, adata.obs["region"].where(outlined), copy=True))
    row |= {"Outlines on half of it": right(half), "Markers": right(hkc.tl.spread(adata, markers=markers, copy=True))}
    hkc.tl.hkc(reference, library_key="section")
    hkc.tl.mark(reference, "region")
    with tempfile.TemporaryDirectory() as folder:
        hkc.io.write_model(reference, path := Path(folder, "model.h5"))
        hkc.tl.transfer(adata, path)
    (drawer := Drawer(adata)).marks[:] = -1
    row |= {"Label transfer": right(adata), "Then five corrections": corrected(adata, drawer, 5)}
    return row | {"Calling all the commonest tissue": adata.obs["region"].value_counts(normalize=True).max()}


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--markers", type=Path, required=True, help="CSV with the columns tissue, name and gene")
    args, table = parser.parse_args(), {}
    for study in ("HER2", "DLPFC"):
        genes = pd.read_csv(args.markers).query(f"tissue == {study.lower()!r}").groupby("name")["gene"].agg(list)
        parts = {name: carried.load(harness.section_path(name, args.folders)) for name in carried.STUDIES[study]}
        for part in parts.values():
            region = part.obs["region"].replace(".*cancer.*", "cancer", regex=True)
            part.obs["region"] = region.where(region.isin(genes.index))
        rows = []
        for name, part in parts.items():
            others = ad.concat({n: own for n, own in parts.items() if n != name}, label="section", index_unique="-")
            held = genes[
                genes.index.isin(part.obs["region"]) & genes.map(lambda own, p=part: p.var_names.isin(own).any())
            ]
            rows.append(ways(part.copy(), others, held.to_dict()))
        table[study], table[f"{study}, worst"] = pd.DataFrame(rows).mean(), pd.DataFrame(rows).min()
    table = pd.DataFrame(table).drop(columns="DLPFC, worst").rename(columns={"HER2, worst": "Its worst patient"})
    harness.publish("ways", table.rename_axis("Way"))


if __name__ == "__main__":
    main()
