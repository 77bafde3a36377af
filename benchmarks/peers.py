"""Other tools, each called through its own package as its authors' tutorials do.

A method takes ``(adata, k)``, does the work that needs no seed, and returns a function
from a seed to labels. With ``k=None`` the Leiden-based ones run once, at their default
resolution. Imports are local because each tool lives in its own environment.
"""

import random

import numpy as np


def search_resolution(cluster, k, default=1.0, least=0.0):
    """Bisect on the resolution until `cluster` gives k groups above the share `least`, or the closest seen."""
    low, high, resolution, best = 0.01, 6.0, default, None
    for _ in range(12):
        labels = np.asarray(cluster(resolution))
        if k is None:
            return labels
        excess = (np.unique(labels, return_counts=True)[1] > least * len(labels)).sum() - k
        if best is None or abs(excess) < best[0]:
            best = abs(excess), labels
        if excess == 0:
            break
        low, high = (low, resolution) if excess > 0 else (resolution, high)
        resolution = np.sqrt(low * high)
    return best[1]


def has_counts(adata):
    return adata.X is not None and not (adata.X[:200].toarray() % 1).any()


def log_normalise(adata, n_top_genes=2000):
    import scanpy as sc

    if has_counts(adata):
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
    if adata.n_vars > n_top_genes:
        sc.pp.highly_variable_genes(adata, n_top_genes=n_top_genes, subset=True)


def components(adata, n_comps, n_top_genes=2000):
    """Principal components in `X_pca`; some sections come as nothing else."""
    import scanpy as sc

    if adata.X is None:
        adata.obsm["X_pca"] = adata.obsm["X_pca"][:, :n_comps]
    else:
        log_normalise(adata, n_top_genes)
        sc.pp.pca(adata, n_comps=min(n_comps, adata.n_vars - 1))


def components_as_genes(adata):
    return type(adata)(adata.obsm["X_pca"].astype(np.float32), obs=adata.obs, obsm=dict(adata.obsm))


def on_array(adata):
    """Whether the spots lie on a lattice: nearly all have their nearest neighbour at one distance."""
    from scipy.spatial import KDTree

    xy = adata.obsm["spatial"]
    low, high = np.quantile(KDTree(xy).query(xy, [2])[0], [0.1, 0.9])
    return high < 1.3 * low


def spatial_graph(adata):
    import squidpy as sq

    sq.gr.spatial_neighbors_knn(adata, n_neighs=6 if on_array(adata) else 10)


def _leiden(adata, resolution, seed):
    import scanpy as sc

    sc.tl.leiden(adata, resolution, flavor="igraph", n_iterations=2, random_state=seed)
    return adata.obs["leiden"]


def leiden(adata, k):
    import scanpy as sc

    components(adata, 50)
    sc.pp.neighbors(adata, use_rep="X_pca")

    return lambda seed: search_resolution(lambda r: _leiden(adata, r, seed), k)


def spatialleiden(adata, k):
    """Layer ratio 1.8, as in its tutorial, and its own resolution search."""
    import scanpy as sc
    import spatialleiden as sl

    components(adata, 30, 3000)
    sc.pp.neighbors(adata, use_rep="X_pca")
    spatial_graph(adata)
    if not on_array(adata):
        adata.obsp["spatial_connectivities"] = sl.distance2connectivity(adata.obsp["spatial_distances"])
    return _spatialleiden(adata, k)


def _spatialleiden(adata, k):
    import spatialleiden as sl

    def run(seed):
        spatial = {"layer_ratio": 1.8, "directed": (False, True), "random_state": seed}
        sl.search_resolution(adata, k, latent_kwargs={"random_state": seed}, spatial_kwargs=spatial)
        return adata.obs["spatialleiden"]

    return run


def banksy(adata, k):
    """Domain settings of its paper: lambda 0.2 with 18 neighbours on arrays, else 0.8 with 15."""
    import scanpy as sc
    from banksy.embed_banksy import generate_banksy_matrix
    from banksy.initialize_banksy import initialize_banksy
    from banksy.main import LeidenPartition
    from banksy_utils.refine_clusters import refine_once
    from banksy_utils.umap_pca import pca_umap

    array = on_array(adata)
    weight = 0.2 if array else 0.8
    if adata.X is None:
        adata = components_as_genes(adata)
    elif adata.n_vars > 2000:
        logged = adata.copy()
        log_normalise(logged)
        sc.pp.normalize_total(adata)
        adata = adata[:, logged.var_names].copy()
    elif has_counts(adata):
        sc.pp.normalize_total(adata)
    keys = ("x", "y", "spatial")
    adata.obs["x"], adata.obs["y"] = adata.obsm["spatial"].T
    quiet = {"plt_edge_hist": False, "plt_nbr_weights": False, "plt_theta": False}
    state = initialize_banksy(adata, keys, num_neighbours=18 if array else 15, **quiet)
    state, _ = generate_banksy_matrix(adata, state, [weight], max_m=1, verbose=False)
    pca_umap(state, pca_dims=[20], plt_remaining_var=False)
    reduced = state["scaled_gaussian"][weight]["adata"].obsm["reduced_pc_20"]
    graph = LeidenPartition(reduced, num_nn=50, shared_nn_max_rank=3, shared_nn_min_shared_nbrs=5)

    tried = [0.6]

    def cluster(resolution, seed):
        tried.append(resolution)
        return graph.partition(resolution=resolution, n_iterations=-1, seed=seed)[0].dense

    def run(seed):
        labels = search_resolution(lambda r: cluster(r, seed), k, default=tried[-1])
        return labels if k is None else refine_once(adata, list(labels), list(labels), keys)[0]

    return run


def scvi_latent(adata):
    import scanpy as sc
    import scvi

    scvi.settings.seed = 0
    logged = adata.copy()
    log_normalise(logged)
    adata = adata[:, logged.var_names].copy()
    adata.X = adata.X.toarray()
    adata.X[adata.X.sum(axis=1) == 0, 0] = 1  # scVI cannot take an empty cell
    sc.pp.filter_genes(adata, min_counts=1)
    scvi.model.SCVI.setup_anndata(adata)
    model = scvi.model.SCVI(adata)
    model.train(early_stopping=True, enable_progress_bar=False)
    return model.get_latent_representation()


def cellcharter(adata, k):
    """scVI (trained once a section), or ten components where there are no counts; Delaunay layers; its mixture."""
    import cellcharter as cc
    import squidpy as sq

    if has_counts(adata):
        adata.obsm["X_scVI"] = scvi_latent(adata).astype(np.float32)
    else:
        components(adata, 10)
        adata.obsm["X_scVI"] = adata.obsm["X_pca"].astype(np.float32)
    sq.gr.spatial_neighbors(adata, coord_type="generic", delaunay=True)
    cc.gr.remove_long_links(adata)
    cc.gr.aggregate_neighbors(adata, n_layers=3, use_rep="X_scVI")

    def run(seed):
        trainer = {"accelerator": "cpu", "enable_progress_bar": False}
        mixture = cc.tl.Cluster(n_clusters=k, random_state=seed, trainer_params=trainer)
        mixture.fit(adata, use_rep="X_cellcharter")
        return mixture.predict(adata, use_rep="X_cellcharter")

    return run


def spagcn(adata, k):
    """No histology, p = 0.5, its resolution search, and its refinement on arrays."""
    import SpaGCN as spg
    import torch

    x, y = adata.obsm["spatial"].T
    distances = spg.calculate_adj_matrix(x=list(x), y=list(y), histology=False)
    if adata.X is None:
        adata = components_as_genes(adata)
    else:
        spg.prefilter_genes(adata, min_cells=3)
        spg.prefilter_specialgenes(adata)
        log_normalise(adata, np.inf)
        adata.X = adata.X.toarray()
    if adata.n_vars <= 50:  # its resolution search always asks for 50 components
        adata = type(adata)(np.pad(adata.X, [(0, 0), (0, 51 - adata.n_vars)]), obs=adata.obs, obsm=dict(adata.obsm))
    length = spg.search_l(0.5, distances, start=0.01, end=1000, tol=0.01, max_run=100)

    def run(seed):
        seeds = {"r_seed": seed, "t_seed": seed, "n_seed": seed}
        res = spg.search_res(adata, distances, length, k, start=0.7, max_epochs=20, **seeds)
        for set_seed in (random.seed, torch.manual_seed, np.random.seed):
            set_seed(seed)
        model = spg.SpaGCN()
        model.set_l(length)
        model.train(adata, distances, res=res, tol=5e-3, lr=0.05, max_epochs=200)
        labels = model.predict()[0]
        if not on_array(adata):
            return labels
        shape = "hexagon" if adata.n_obs > 1007 else "square"  # an ST array has 1,007 spots
        return spg.refine(list(adata.obs_names), list(labels), distances, shape=shape)

    return run


def graphst(adata, k):
    """Its defaults, 20 components, and its refinement by 50 neighbours on Visium.

    Its tutorial calls R's mclust with the model EEE, which is scikit-learn's mixture with one tied covariance.
    """
    import scanpy as sc
    from GraphST import GraphST, utils
    from sklearn.decomposition import PCA
    from sklearn.mixture import GaussianMixture

    if not has_counts(adata) or adata.n_vars < 100:  # it skips its preprocessing where genes are chosen
        adata = components_as_genes(adata) if adata.X is None else adata
        adata.var["highly_variable"] = True
        sc.pp.scale(adata, zero_center=False, max_value=10)
    array = on_array(adata)

    def run(seed):
        model = GraphST.GraphST(adata, random_seed=seed, datatype="10X" if adata.n_obs < 8000 else "Slide")
        points = PCA(20, random_state=seed).fit_transform(model.train().obsm["emb"]).astype(float)
        labels = GaussianMixture(k, covariance_type="tied", n_init=5, random_state=seed).fit_predict(points)
        adata.obs["domain"] = labels.astype(str)
        return utils.refine_label(adata, 50, "domain") if array and adata.n_obs > 1007 else labels

    return run


def nichepca(adata, k):
    """The mean over a spot and its 6 neighbours on arrays, else 25; 30 components; Leiden.

    The cells around an odd one form an island of its graph at any resolution, so tiny groups are not counted.
    """
    import nichepca as npc
    import scanpy as sc

    if adata.X is None:
        adata = components_as_genes(adata)
    else:
        log_normalise(adata)
    knn, n_comps = 7 if on_array(adata) else 25, min(30, adata.n_vars - 1)
    npc.wf.nichepca(adata, knn=knn, n_comps=n_comps, pipeline=("agg", "pca"), backend="sparse")
    sc.pp.neighbors(adata, use_rep="X_npca")
    return lambda seed: search_resolution(lambda r: _leiden(adata, r, seed), k, 0.3, least=0.1 / (k or 10))


def harmonics(adata, k):
    """Cell types alone, with its defaults."""
    from Harmonics import Harmonics_Model

    def run(seed):
        model = Harmonics_Model([adata], ["section"], seed=seed, verbose=False)
        model.preprocess(ct_key="cell_type")
        model.initialize_clusters()
        model.hier_dist_match()
        return model.select_solution(n_niche=k, auto=False, plot=False)[1].obs["niche_label"]

    return run


def spatialleiden_samples(adata, k):
    """Its way with several samples: Harmony on the components, and one spatial graph a sample."""
    import scanpy as sc
    import squidpy as sq
    from harmonypy import run_harmony

    components(adata, 30, 3000)
    found = np.asarray(
        run_harmony(adata.obsm["X_pca"].astype(float), adata.obs[["batch"]].astype(str), ["batch"]).Z_corr
    )
    adata.obsm["X_pca"] = found if len(found) == adata.n_obs else found.T
    sc.pp.neighbors(adata, use_rep="X_pca")
    sq.gr.spatial_neighbors_knn(adata, n_neighs=6, library_key="batch")
    return _spatialleiden(adata, k)


def _niche(adata, **flavour):
    import squidpy as sq

    before = set(adata.obs)
    sq.gr.calculate_niche(adata, **flavour)
    (added,) = set(adata.obs) - before
    return adata.obs.pop(added)


def niche_cellcharter(adata, k):
    log_normalise(adata)
    spatial_graph(adata)
    options = {"flavor": "cellcharter", "distance": 3, "aggregation": "mean", "n_components": k}
    return lambda seed: _niche(adata, random_state=seed, **options)


def niche_utag(adata, k):
    log_normalise(adata)
    spatial_graph(adata)
    return lambda seed: _niche(adata, flavor="utag", n_neighbors=15, resolutions=0.2)


def ikpykit(adata, k):
    from ikpykit.cluster import PSKC

    options = {"n_estimators": 200, "max_samples": 16, "method": "inne", "tau": 0.05, "v": 0.1}
    return lambda seed: PSKC(random_state=seed, **options).fit(adata.X).labels_


#: Method -> the environment that it runs in.
def infercnv(adata, k):
    """Its score by spot, smoothed over neighbours, and by Leiden cluster as in its manual."""
    import infercnvpy as cnv
    import scanpy as sc
    from sklearn.neighbors import kneighbors_graph

    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    reference = {"reference_key": "normal", "reference_cat": ["yes"]} if "normal" in adata.obs else {}
    cnv.tl.infercnv(adata, n_jobs=1, **reference)
    cnv.tl.pca(adata)
    cnv.pp.neighbors(adata)
    cnv.tl.leiden(adata)
    cnv.tl.cnv_score(adata)
    own = np.asarray(abs(adata.obsm["X_cnv"]).mean(axis=1)).ravel()
    by_spot = (own + kneighbors_graph(adata.obsm["spatial"], 4) @ own / 4) / 2
    return lambda seed: {"spot": by_spot, "cluster": adata.obs["cnv_score"].to_numpy()}


ENVIRONMENT = {
    "leiden": "leiden",
    "spatialleiden": "leiden",
    "niche_cellcharter": "leiden",
    "niche_utag": "leiden",
    "banksy": "banksy",
    "graphst": "graphst",
    "nichepca": "nichepca",
    "harmonics": "harmonics",
    "spatialleiden_samples": "leiden",
    "cellcharter": "cellcharter",
    "spagcn": "spagcn",
    "ikpykit": "ikpykit",
    "infercnv": "infercnvpy",
}
