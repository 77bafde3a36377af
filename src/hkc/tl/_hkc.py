"""The main call."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from .. import _slots, _spatialdata, _store
from .._checks import resolve_seed
from .._palette import tree_colours
from .._settings import scanpy_threads
from ..core.dendrogram import Dendrogram
from ..core.estimator import HKC
from ..core.options import resolve_options
from ..pp._prepare import chosen_rows, lay_out, make_attributes, source_of
from ..pp._recipe import Recipe

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from .._types import Array, Seed


def hkc(
    adata: AnnData,
    n_clusters: int | None = None,
    *,
    layer: str | None = None,
    use_rep: str | None = None,
    n_pcs: int | None = None,
    n_hops: int | Literal["auto"] = "auto",
    spatial_key: str | Sequence[str] = "spatial",
    connectivity_key: str | None = None,
    library_key: str | None = None,
    correct_sections: bool = True,
    mask_obs: str | Array | None = None,
    mask_var: str | Array | None = None,
    normalization: Literal["auto", "log", "sctransform", "none"] = "auto",
    gene_selection: Literal["auto", "moran", "variance", "spark", "sparkx"] = "auto",
    n_top_genes: int | None = None,
    psi: int | Literal["auto"] = "auto",
    tau: float | Literal["auto"] = "auto",
    rho: float = 0.1,
    n_estimators: int | Literal["auto"] = "auto",
    subset_size: int | Literal["auto"] = "auto",
    kernel: str = "auto",
    metric: str = "euclidean",
    core_method: str = "auto",
    tree_method: str = "divisive",
    refine: bool = True,
    preset: Literal["paper"] | None = None,
    table_key: str | None = None,
    elements_to_coordinate_systems: Mapping[str, str] | None = None,
    key_added: str = "hkc",
    random_state: Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the regions of a tissue, and the tree in which they nest.

    Normalises, chooses spatial genes, reduces them and links neighbours, as far as that is
    not done or named yet, then runs :class:`hkc.HKC`. ``X`` is never altered. Set
    ``scanpy.settings.verbosity = 2`` to read what was assumed and done.

    Parameters
    ----------
    adata
        An AnnData, in memory, backed or with a Dask ``X``; or a SpatialData.
    n_clusters
        Number of regions. With None it is found from the data.
    layer
        Where the expression is, if not in ``X``.
    use_rep
        Key of node attributes in ``.obsm``, or ``"X"``. They are used as they are: no
        normalising, choice of genes, PCA or section correction.
    n_pcs
        Components to compute (29; 15 for the paper's kernels), or leading columns of `use_rep`
        (30 if its name has "pca" in it, else all).
    n_hops
        Depth of the WL embedding. 0 clusters the attributes with no graph.
    spatial_key
        Key of the positions in ``.obsm``, or their columns in ``.obs``.
    connectivity_key
        Key of the graph in ``.obsp``. By default Squidpy's if there is one, else one is built.
    library_key
        Column of ``.obs`` that names the section. No edge joins two sections.
    correct_sections
        Whether to remove section effects with Harmony.
    mask_obs
        Spots to use, as booleans or a column's name. The others, and those with
        ``in_tissue == 0``, get a missing label.
    mask_var
        Genes to choose from, likewise.
    normalization
        ``"auto"`` tells from the values what is still needed. ``"log"`` takes them for counts
        and applies total counts and log1p, ``"sctransform"`` takes Pearson residuals, and
        ``"none"`` uses them as they are.
    gene_selection
        Rank genes by Moran's I (the default), variance (the default with no graph), SPARK or SPARK-X.
    n_top_genes
        Genes to keep, at most: 2,000, or 3,000 with the preset.
    psi, tau, rho, n_estimators, subset_size, metric, core_method, tree_method, refine
        See :class:`hkc.HKC`.
    kernel
        See :class:`hkc.HKC`. ``"auto"`` is fitted partitions, or spheres with the preset.
    preset
        ``"paper"`` turns each option left at its default to the published pipeline: SCTransform,
        SPARK (SPARK-X above 3,000 spots), 15 components, six directed neighbours, seven hops,
        spheres and K-psKC.
    table_key, elements_to_coordinate_systems
        For a SpatialData, as in Squidpy: its table, and the system in which each element's
        centroids are taken if the table has no positions.
    key_added
        Where to store the result. An earlier one there is removed, with its cuts, names and markers.
    random_state
        Seed.
    n_jobs
        Threads, for BLAS too; by default ``scanpy.settings.n_jobs``. The result does not depend on it.
    copy
        Return a new AnnData instead of writing to `adata`.

    Returns
    -------
    Sets ``.obs[key_added]`` (the regions, in the tree's order), ``.obs[key_added + "_confidence"]``,
    ``.obs[key_added + "_leaf_id"]``, ``.uns[key_added]`` (the tree and the parameters),
    ``.uns[key_added + "_colors"]`` and ``.uns["dendrogram_" + key_added]``.
    """
    arguments: dict[str, Any] = dict(locals())
    arguments["random_state"] = seed = resolve_seed(random_state)
    if kernel == "auto":
        arguments["kernel"] = "spheres" if preset == "paper" else "fitted"
    adata, given = _unwrap(adata, arguments)
    _store.check_key(key_added)
    _slots.check_writable(adata, copy=copy)
    recipe, estimator = Recipe.from_params(arguments), make_estimator(arguments)
    if use_rep is not None and mask_var is not None:
        raise ValueError("`use_rep` skips the choice of genes. Drop it, or `mask_var`.")

    start = logg.info("running H-KC")
    rows, allowed = chosen_rows(adata, mask_obs), _slots.as_mask(adata.var, mask_var, "var")
    resolve_options(estimator.get_params(), len(rows))
    source = source_of(adata, rows, recipe)
    with scanpy_threads(n_jobs):
        layout = lay_out(given, rows, recipe, with_graph=n_hops != 0)
        attributes = make_attributes(adata, source, layout, recipe, allowed, seed)
        estimator.fit(attributes.values, graph=layout.graph, views=attributes.views)

    result = result_of(estimator, rows, adata.n_obs)
    # What "auto" found in the values is found anew whenever they are read, since users transform X later.
    result.params |= {name: value for name, value in asdict(recipe).items() if value != "auto"}
    if attributes.genes is not None:
        result.genes["used"] = adata.var_names[attributes.genes].to_numpy()
    if mask_var is not None:
        result.genes["allowed"] = adata.var_names[allowed].to_numpy()
    target = _slots.target_of(adata, copy=copy)
    if given is not adata:
        target.obsm[spatial_key] = given.obsm[spatial_key]
    _store.clear(target, key_added)
    _store.write(target, key_added, result)
    logg.info(
        f"    found {estimator.n_clusters_} regions with {estimator.params_['n_hops']} hops",
        time=start,
        deep=f"added `.obs[{key_added!r}]`, `.obs['{key_added}_confidence']` and the tree in `.uns[{key_added!r}]`",
    )
    return target if copy else None


def _unwrap(data: Any, arguments: dict[str, Any]) -> tuple[AnnData, AnnData]:
    """The AnnData, and the one to read positions from: itself, or a stand-in with a SpatialData's centroids."""
    systems, spatial_key = arguments["elements_to_coordinate_systems"], arguments["spatial_key"]
    if not _spatialdata.is_spatialdata(data):
        _slots.check_anndata(data)
        if arguments["table_key"] is not None or systems is not None:
            raise ValueError("`table_key` and `elements_to_coordinate_systems` are for a SpatialData. Drop them.")
        return data, data
    table = _spatialdata.table_of(data, arguments["table_key"])
    arguments["library_key"] = arguments["library_key"] or _spatialdata.element_key(table)
    if systems is None and _slots.has_coordinates(table, spatial_key):
        return table, table
    positions = {spatial_key: _spatialdata.centroids(data, table, systems)}
    return table, AnnData(obs=table.obs.copy(), obsm=positions, obsp=dict(table.obsp))


def make_estimator(params: Mapping[str, Any]) -> HKC:
    """An estimator with those of `params` that it knows. It takes its threads from the caller."""
    return HKC(**{name: params[name] for name in HKC().get_params() if name in params and name != "n_jobs"})


def result_of(estimator: HKC, rows: Array, n_obs: int) -> _store.Result:
    """What a fitted estimator found for `rows`, spread over all spots."""
    leaves, confidence = np.full(n_obs, -1, np.int32), np.full(n_obs, np.nan, np.float32)
    leaves[rows], confidence[rows] = estimator.labels_, estimator.confidence_
    tree = Dendrogram.from_linkage(estimator.linkage_)
    labels = [str(leaf) for leaf in range(tree.n_leaves)]
    evidence = None if estimator.evidence_ is None else pd.DataFrame(estimator.evidence_)
    return _store.Result(
        tree, leaves, confidence, labels, tree_colours(tree), dict(estimator.params_), evidence=evidence
    )
