"""Made-up tissue of any size, as files."""

import anndata as ad
import harness
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

import hkc


def stored(name, make):
    if not (path := harness.WORK / "tissues" / f"{name}.h5ad").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        make().write_h5ad(path)
    return path


def simulated(n):
    return stored(f"simulated_{n}", lambda: hkc.datasets.simulate(n, 300))


def mixes(n, n_regions, n_types, *, bands=False):
    """Regions that differ only in their mix of cell types: bands, or the cells of a Voronoi diagram."""

    def make():
        rng = np.random.default_rng(0)
        profiles, shares = 150 * rng.dirichlet(np.full(300, 0.2), n_types), rng.dirichlet([0.3] * n_types, n_regions)
        centres, xy = rng.random((n_regions, 2)), rng.random((n, 2))
        region = (xy[:, 0] * n_regions).astype(int) if bands else KDTree(centres).query(xy)[1]
        kind = rng.multinomial(1, shares[region]).argmax(axis=1)
        parts = np.array_split(kind, 1 + n // 20_000)
        counts = sparse.vstack([sparse.csr_matrix(rng.poisson(profiles[part]), dtype="f4") for part in parts])
        obs = pd.DataFrame({"region": region, "cell_type": kind}, np.arange(n).astype(str))
        return ad.AnnData(counts, obs.astype(str).astype("category"), obsm={"spatial": xy})

    return stored(f"{'bands' if bands else 'organ'}_{n}_{n_regions}_{n_types}", make)
