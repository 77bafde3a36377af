"""What follows or adds to the main call, as a multiple of its time; and how fast the viewer learns."""

import anndata as ad
import harness
import numpy as np
import pandas as pd
import tissues
from harness import timed

import hkc


def best(function, repeats=2):
    return min(timed(function) for _ in range(repeats))


def mark_some(adata, n):
    drawn = np.random.default_rng(0).permutation(adata.n_obs) < n
    hkc.tl.mark(adata, adata.obs["region"].where(drawn))


def calls():
    adata, rng = ad.read_h5ad(tissues.simulated(10**6)), np.random.default_rng(0)
    rates = rng.uniform(100, 200, (6, 30))[adata.obs["region"].cat.codes]
    adata.obsm["protein"] = rng.poisson(rates).astype("f4")
    adata.obs["library"] = pd.Categorical(np.arange(adata.n_obs) // 5000)
    adata.obs["sample"] = pd.Categorical(np.arange(adata.n_obs) % 8)
    seconds = {
        "With 200 libraries": best(lambda: hkc.tl.hkc(adata, library_key="library"), 1),
        "With cell types": best(lambda: hkc.tl.hkc(adata, modalities="cell_type"), 1),
        "With 30 proteins": best(lambda: hkc.tl.hkc(adata, modalities="protein"), 1),
        "The main call": best(lambda: hkc.tl.hkc(adata)),
        "`cut`": best(lambda: hkc.tl.cut(adata, 12)),
        "`rank_splits`": best(lambda: hkc.tl.rank_splits(adata)),
        "`differential_expression`": best(
            lambda: hkc.tl.differential_expression(adata, "split 2", sample_key="sample")
        ),
        "`margin`": best(lambda: hkc.tl.margin(adata, "split 2")),
        "`patches`, with `split`": best(lambda: hkc.tl.patches(adata, split=True, min_obs=20), 1),
    }
    hkc.tl.hkc(adata)  # forgets the measures, which each mark would review
    mark_some(adata, 10)
    seconds["`spread`, the first time"] = timed(lambda: hkc.tl.spread(adata))
    mark_some(adata, 333_000)
    seconds["`spread` again, with 333,000 marks"] = timed(lambda: hkc.tl.spread(adata))
    hkc.io.write_model(adata, model := harness.WORK / "model.h5")
    seconds["`transfer` from a model"] = timed(
        lambda: hkc.tl.transfer(ad.AnnData(adata.X, var=adata.var, obsm=adata.obsm), model)
    )
    table = pd.DataFrame({"Seconds": seconds}).rename_axis("On 10⁶ cells")
    harness.publish("calls", table.assign(**{"× the main call": table["Seconds"] / seconds["The main call"]}))


def viewer(folders):
    """From a stroke's arrival in Python to the answer with all labels. The first also chooses the landmarks."""
    paths = {"Visium, DLPFC": harness.section_path("dlpfc_151673", folders)}
    paths, rows = paths | {f"{n:,} cells": tissues.simulated(n) for n in (10**5, 10**6)}, {}
    for title, path in paths.items():
        hkc.tl.hkc(adata := ad.read_h5ad(path))
        mark_some(adata, 100)
        xy, seconds = adata.obsm["spatial"], []
        opening = timed(lambda adata=adata: hkc.pl.hkc_explorer(adata))
        widget = hkc.pl.hkc_explorer(adata)
        for line in np.random.default_rng(0).choice(xy, (8, 2)).tolist():
            step = {"mark": "new", "line": line, "width": float(np.ptp(xy[:, 0])) / 50}
            seconds.append(timed(lambda w=widget, step=step: w._answer(w, {"step": step, "learn": True})))
            assert not widget.problem, widget.problem
        rows[title] = {"Opening": opening, "First stroke": seconds[0], "Later strokes": np.median(seconds[1:])}
    harness.publish("viewer", pd.DataFrame(rows).T.rename_axis("Seconds"))


if __name__ == "__main__":
    folders = harness.parser(__doc__).parse_args().folders
    calls()
    viewer(folders)
