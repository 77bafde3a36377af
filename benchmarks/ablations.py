"""What each part of the default gains: the default with one thing taken out. Each study counts once."""

from contextlib import nullcontext
from unittest.mock import patch

import anndata as ad
import harness
import levels
import numpy as np
import pandas as pd
from hkc.core.model import all_levels

from hkc.core.clustering import classify, joining
from hkc.core.kernels import fitted, scaling
from hkc.core.space import autocorrelation


def without_kernel(sizes, kernel, products, edges, costs=joining.joining_costs):
    return costs(sizes, np.eye(len(sizes)), products, edges)


#: Options of `tl.hkc`, or a change to its insides.
VARIANTS = {
    "Default": {},
    "Genes by variance": {"gene_selection": "variance"},
    "Spots never stand alone": patch.object(autocorrelation, "RELIABLE", 2),
    "Always 4 hops": {"n_hops": 4},
    "Extreme spots not tamed": patch.object(scaling, "TAMING", 0),
    "Partitions of one size": {"psi": 8},
    "Partitions fitted for 3 steps": patch.object(fitted, "QUICK_STEPS", 1),
    "Leaves not refined": {"refine": False},
    "Leaves not halved": patch.object(all_levels, "DISTINCT", np.inf),
    "Joining without the kernel": patch.object(joining, "joining_costs", without_kernel),
    "Joining without contact": patch.object(joining, "ENTWINED", np.inf),
    "Joining with Ward's power of size": patch.object(joining, "SIZE_POWER", 1),
    "Extreme leaves not tamed": patch.object(joining, "TAMING", 0),
    "A spot's own values have no say": patch.object(classify, "OWN_FLOOR", 1e3),
}


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    args, table = parser.parse_args(), {}
    for folder, paths in harness.labelled(args.folders).items():
        sections, studies = list(map(ad.read_h5ad, paths)), np.repeat(list(map(harness.study_of, paths)), args.seeds)
        for name, change in VARIANTS.items():
            options, context = (change, nullcontext()) if isinstance(change, dict) else ({}, change)
            with context:
                runs = [levels.measure(adata, seed, **options) for adata in sections for seed in range(args.seeds)]
            means = pd.DataFrame(runs)[["Cut", "Found", "Nodes"]].groupby(studies).mean().mean()
            print(folder, name, means.round(3).to_dict(), flush=True)
            table.setdefault(name, {}).update(means.add_prefix(f"`{folder}`: "))
    harness.publish("ablations", pd.DataFrame(table).T.rename_axis("Variant"), digits=3)


if __name__ == "__main__":
    main()
