"""False findings across a margin, beside a plain regression; and single follicles against the published ones."""

import anndata as ad
import harness
import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.ndimage import gaussian_filter

import hkc

SIDE, N_GENES, N_TRUE = 40, 600, 100


def section(rng):
    """Each gene has a smooth pattern of its own. Only the first also fall outwards. The disc has thrice the counts."""
    xy = np.indices((SIDE, SIDE)).reshape(2, -1).T
    away = np.linalg.norm(xy - rng.uniform(14, 26, 2), axis=1) - 9
    fields = gaussian_filter(rng.normal(size=(N_GENES, SIDE, SIDE)), (0, 4, 4)).reshape(N_GENES, -1).T
    logs = 0.4 * fields / fields.std() - np.outer(away / 40, np.arange(N_GENES) < N_TRUE // 2)
    logs[:, N_TRUE // 2 : N_TRUE] += away[:, None] / 40
    rates = np.exp(logs) * np.resize(np.geomspace(0.02, 3, 10), N_GENES) * np.where(away < 0, 3, 1)[:, None]
    obs = pd.DataFrame({"disc": np.where(away < 0, "disc", "rest"), "microns_per_unit": 100.0}).rename(index=str)
    return ad.AnnData(sparse.csr_matrix(rng.poisson(rates), dtype="f4"), obs, obsm={"spatial": xy})


def regression(study):
    """Normalised logarithms against the distance, with each spot as a replicate."""
    known = study[study.obs["hkc_margin"].notna()]
    values, distances = known.X.toarray(), known.obs["hkc_margin"].to_numpy(float)
    values = np.log1p(values / values.sum(axis=1, keepdims=True) * np.median(values.sum(axis=1)))
    return np.array([stats.linregress(distances, gene).pvalue for gene in values.T])


def false_findings():
    rows = []
    for n, seed in ((n, seed) for n in (1, 4, 8) for seed in range(3)):
        rng = np.random.default_rng([n, seed])
        study = ad.concat([section(rng) for _ in range(n)], label="sample", index_unique="-")
        hkc.tl.hkc(study, 2, library_key="sample")
        hkc.tl.mark(study, "disc")
        hkc.tl.margin(study, "disc", sample_key="sample")
        ours, theirs = hkc.get.margin(study)["pvals"][study.var_names].to_numpy(), regression(study)
        for title, pvalues in (("`margin`", ours), ("Plain regression", theirs)):
            found = pvalues < 0.05 if np.isfinite(pvalues).any() else pvalues
            rows.append((n, title, found[N_TRUE:].mean(), found[:N_TRUE].mean()))
    table = pd.DataFrame(rows, columns=["Samples", "Method", "False", "True"]).groupby(["Samples", "Method"]).mean()
    table = table.unstack()
    harness.publish("margins", table.set_axis([f"{kind}: {method}" for kind, method in table], axis=1))


def follicles(folders):
    """A piece is right if it and a published follicle share over half of their union."""
    adata = ad.read_h5ad(harness.section_path("slideseq_ovary_8h", folders))
    known = harness.scored(adata)[0]
    hkc.tl.hkc(adata, mask_obs=known)
    hkc.tl.mark(adata, "region")
    rows = {}
    for title, split in (("Connected", False), ("With `split`", True)):
        hkc.tl.patches(adata, split=split, min_obs=20)
        true, found = (adata.obs[column][known].astype(object) for column in ("follicle", "hkc_patch"))
        both = pd.crosstab(true, found)
        either = (
            np.add.outer(
                *(own.value_counts()[ids].to_numpy() for own, ids in zip((true, found), both.axes, strict=True))
            )
            - both
        )
        rows[title] = {
            "Patches": found.nunique(),
            "F1": 2 * (both > either / 2).to_numpy().sum() / (true.nunique() + found.nunique()),
        }
    harness.publish("follicles", pd.DataFrame(rows).T.astype({"Patches": int}).astype({"Patches": str}))


if __name__ == "__main__":
    folders = harness.parser(__doc__).parse_args().folders
    false_findings()
    if folders:
        follicles(folders)
