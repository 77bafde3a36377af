"""Finding the cancer, beside infercnvpy and a constant; and whether shuffled gene order can tell clones."""

import anndata as ad
import harness
import numpy as np
import pandas as pd
from scipy.special import logit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

import hkc
from hkc._data import store
from hkc._data.measures.copy_number import GenomeCounts
from hkc.core.malignancy.copy_number import FoldChanges
from hkc.core.malignancy.genome import look_up_genes
from hkc.core.malignancy.score import SLOPE

TUMOURS = [*(f"her2_{section}" for section in harness.HER2), "melanoma_mel1_rep2"]


def is_cancer(adata):
    return adata.obs["region"].astype(str).str.contains("cancer|melanoma").to_numpy()


def peer_scores(adata, name):
    genes = look_up_genes(adata.var_names).set_axis(adata.var_names).dropna()
    given = ad.AnnData(adata[:, genes.index].X, adata.obs[[]], genes.assign(chromosome="chr" + genes["chromosome"]))
    given.obsm["spatial"] = adata.obsm["spatial"]
    for reference in ("no reference", "true reference"):
        (folder := harness.WORK / "infercnv" / name / reference).mkdir(parents=True, exist_ok=True)
        given.write_h5ad(folder / "input.h5ad")
        for run in harness.run("infercnv", folder / "input.h5ad", folder, k=None, reuse=True):
            yield from ((f"infercnvpy, {reference}, by {unit}", run[unit]) for unit in ("spot", "cluster"))
        given.obs["normal"] = np.where(harness.scored(adata)[0] & ~is_cancer(adata), "yes", "no")


def finding(folders):
    rows, pooled = {}, []
    for name in TUMOURS:
        hkc.tl.hkc(adata := ad.read_h5ad(harness.section_path(name, folders)))
        hkc.tl.malignancy(adata)
        mask = harness.scored(adata)[0]
        truth, scores = is_cancer(adata)[mask], adata.obs["hkc_malignancy"].to_numpy(float)[mask]
        rows[name] = {
            "Right": np.mean((scores > 0.5) == truth),
            "Right, if all is cancer": truth.mean(),
            "Right, by the commoner class": max(truth.mean(), 1 - truth.mean()),
            "AUC": roc_auc_score(truth, scores),
        } | {title: roc_auc_score(truth, own[mask]) for title, own in peer_scores(adata, name)}
        pooled.append(pd.DataFrame({"z": logit(scores) / SLOPE, "truth": truth, "weight": 500 / len(truth)}))
    table = pd.DataFrame(rows).T.rename_axis("Section")
    harness.publish("malignancy", pd.concat([table, table.mean().to_frame("Mean").T]).rename_axis("Section"))
    pooled = pd.concat(pooled)
    fit = LogisticRegression(fit_intercept=False).fit(pooled[["z"]], pooled["truth"], pooled["weight"])
    print(f"SLOPE = {fit.coef_[0, 0]:.1f}")


def against_shuffled_order(adata, left, right):
    """The autocorrelation along the genome of the fold changes between two masks, and its z-score."""
    data, rng = GenomeCounts.of(adata, store.read(adata, "hkc"), left | right, {}), np.random.default_rng(0)
    changes = FoldChanges.of(data.genome, *data.counts.sums(np.where(left, 0, np.where(right, 1, -1)), 2))
    orders = (rng.permutation(len(changes.values)) for _ in range(200))
    null = [FoldChanges(data.genome, changes.values[own], changes.weights[own]).autocorrelation() for own in orders]
    return {"Autocorrelation": (found := changes.autocorrelation()), "z": (found - np.mean(null)) / np.std(null)}


def clones(folders):
    rows, rng = {}, np.random.default_rng(0)
    hkc.tl.hkc(adata := ad.read_h5ad(harness.section_path("her2_A1", folders)))
    cancer, half = is_cancer(adata), rng.random(adata.n_obs) < 0.5
    chromosomes, entries = look_up_genes(adata.var_names)["chromosome"], adata.X.tocoo()
    for title, lost in {"none": [], "one chromosome": ["3"], "four chromosomes": ["3", "6", "9", "16"]}.items():
        planted, thinned = adata.copy(), half[entries.row] & chromosomes.isin(lost).to_numpy()[entries.col]
        planted.X.data = rng.binomial(planted.X.data.astype(int), np.where(thinned, 0.7, 1)).astype("f4")
        rows[f"Random halves of A1's cancer; planted loss of {title}"] = against_shuffled_order(
            planted, cancer & half, cancer & ~half
        )
    for name in ("dlpfc_151673", "slideseq_ovary_8h"):
        hkc.tl.hkc(adata := ad.read_h5ad(harness.section_path(name, folders)), 4)
        result = store.read(adata, "hkc")
        for number, split in enumerate(result.tree.splits, 1):
            sides = (np.isin(result.leaves, side) for side in split)
            rows[f"Healthy: {name}, split {number}"] = against_shuffled_order(adata, *sides)
    harness.publish("clones", pd.DataFrame(rows).T.rename_axis("Sides"), digits=3)


def speed(folders):
    """The simulated bins take the names and places of real genes, and have no cancer."""
    wide = hkc.datasets.simulate(600_000, 18_000, lattice="square", mean_counts=100)
    wide.var_names = look_up_genes(ad.read_h5ad(harness.section_path("heart_4", folders)).var_names)["symbol"][:18_000]
    rows = {}
    for title, adata in {
        "Visium": ad.read_h5ad(harness.section_path("dlpfc_151673", folders)),
        "600,000 × 18,000": wide,
    }.items():
        calls = (lambda a=adata: hkc.tl.hkc(a)), (lambda a=adata: hkc.tl.malignancy(a, min_evidence=-1))
        main, own = (min(harness.timed(call) for _ in range(2)) for call in calls)
        rows[title] = {"Seconds": own, "× the main call": own / main, "GB at the peak": harness.peak_of(calls[1])}
    harness.publish("speed_malignancy", pd.DataFrame(rows).T.rename_axis("`malignancy`"))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (finding, clones, speed)}
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    for name in args.only:
        parts[name](args.folders)
