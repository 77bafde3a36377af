"""False findings, power and time of differential expression, beside PyDESeq2 and a Wilcoxon test on spots."""

import anndata as ad
import harness
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

import hkc

N_GENES, N_TRUE, N_SPOTS = 2000, 100, 150


def simulate(n, rng):
    """`n` samples a group. Each has its own level of each gene, and some genes vary more. 100 double in one group."""
    base, spread, parts = rng.lognormal(-1.5, 1.3, N_GENES), 0.3 * np.sqrt(6 / rng.chisquare(6, N_GENES)), {}
    for sample in range(2 * n):
        rates = base * rng.lognormal(0, spread) * rng.lognormal(0, 0.4)
        rates[:N_TRUE] *= 1 + (sample >= n)
        counts = rng.poisson(rates * rng.lognormal(0, 0.3, (N_SPOTS, 1)))
        obs = pd.DataFrame({"region": "tumour", "group": "a" if sample < n else "b"}, np.arange(N_SPOTS).astype(str))
        parts[f"p{sample}"] = ad.AnnData(sparse.csr_matrix(counts.astype("f4")), obs)
    return ad.concat(parts, label="patient", index_unique="-")


def ours(adata):
    hkc.tl.differential_expression(adata, "tumour", key="region", sample_key="patient", condition_key="group")
    return hkc.get.differential_expression(adata, "region")


def deseq(adata):
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    bulk = hkc.get.pseudobulk(adata, "patient", "region")
    data = DeseqDataSet(counts=bulk.to_df(), metadata=bulk.obs[["group"]], design="~group", quiet=True, n_cpus=2)
    data.deseq2()
    (tests := DeseqStats(data, contrast=["group", "b", "a"], quiet=True, n_cpus=2)).summary()
    return tests.results_df.rename(columns={"pvalue": "pvals", "padj": "pvals_adj"})


def wilcoxon(adata):
    sc.pp.log1p(logged := sc.pp.normalize_total(adata, copy=True))
    sc.tl.rank_genes_groups(logged, "group", groups=["b"], method="wilcoxon", tie_correct=True)
    return sc.get.rank_genes_groups_df(logged, "b").set_index("names")


METHODS = {"`hkc`": ours, "PyDESeq2": deseq, "Wilcoxon on spots": wilcoxon}


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    rows, rng = [], np.random.default_rng(0)
    for n in np.repeat([3, 5], parser.parse_args().repeats):
        adata = simulate(n, rng)
        for name, method in METHODS.items():
            tables = []
            seconds = harness.timed(lambda t=tables, m=method, a=adata: t.append(m(a).reindex(a.var_names)))
            null, found = tables[0]["pvals"].iloc[N_TRUE:].dropna(), (tables[0]["pvals_adj"] < 0.1).to_numpy()
            rows.append(
                {
                    "Samples a group": str(n),
                    "Method": name,
                    "Null genes with p < 0.05": (null < 0.05).mean(),
                    "False among findings": found[N_TRUE:].sum() / max(found.sum(), 1),
                    "Power": found[:N_TRUE].mean(),
                    "Seconds": seconds,
                }
            )
    table = pd.DataFrame(rows).groupby(["Samples a group", "Method"], sort=False).mean()
    harness.publish("differential", table.reset_index(1), digits=3)


if __name__ == "__main__":
    main()
