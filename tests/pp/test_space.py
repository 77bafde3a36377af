"""Ordinary positions and graphs give the regions of their clean twin."""

import warnings

import anndata as ad
import naive
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import accuracy, ari, refused, regions, squidpy, two_sections
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import hkc
from hkc.pp._genes import morans_i
from hkc.pp._graph import build_graph

pytestmark = pytest.mark.filterwarnings("ignore:.*spatial_neighbors")


def graph_of(xy, **options):
    return build_graph(xy, np.zeros(len(xy), int), **options).to_matrix()


def squidpy_graph(xy, **options):
    adata = ad.AnnData(np.zeros((len(xy), 1)), obsm={"spatial": xy})
    squidpy().gr.spatial_neighbors(adata, **options)
    return adata.obsp["spatial_connectivities"]


def test_free_positions_get_squidpys_nearest_neighbours():
    xy = np.random.default_rng(0).random((3000, 2))
    expected = squidpy_graph(xy, coord_type="generic", n_neighs=6)
    assert (graph_of(xy, directed=True) != expected).nnz == 0
    assert (graph_of(xy) != expected.maximum(expected.T)).nnz == 0


@pytest.mark.parametrize(("lattice", "degree"), [("square", 4), ("hex", 6)])
def test_lattices_get_squidpys_grid(lattice, degree):
    xy = hkc.datasets.simulate(900, 1, lattice=lattice).obsm["spatial"]
    found = graph_of(xy + np.random.default_rng(0).normal(0, 0.1, xy.shape))
    assert np.diff(found.indptr).max() == degree
    assert (found != squidpy_graph(xy, coord_type="grid", n_neighs=degree)).nnz == 0


@pytest.mark.parametrize("seed", range(6))
def test_the_graph_ignores_unit_offset_mirror_and_rotation_even_with_ties(seed):
    rng = np.random.default_rng(seed)
    xy, angle = rng.integers(0, 40, (500, 2)).astype(float), rng.random() * 6
    turn = np.array([[np.cos(angle), np.sin(angle)], [np.sin(angle), -np.cos(angle)]])
    assert (graph_of((xy @ turn + 1e5) * 10.0 ** rng.integers(-6, 6)) != graph_of(xy)).nnz == 0


def test_pieces_and_lone_spots_are_not_tied_across_gaps(tissue):
    xy = tissue.obsm["spatial"]
    xy[:3] = xy[:3] / 50 + 900
    xy[3] = -500
    xy[xy[:, 0] > 150, 0] += 100
    assert connected_components(graph_of(xy))[0] == 4
    assert regions(tissue).notna().all()


def test_stacked_spots_stay_linked_to_the_tissue(tissue):
    tissue.obsm["spatial"] = np.round(tissue.obsm["spatial"] / 20)
    assert connected_components(graph_of(tissue.obsm["spatial"]))[0] == 1
    regions(tissue)
    assert accuracy(tissue) > 0.7
    assert graph_of(np.r_[np.zeros((5000, 2)), np.eye(2)]).nnz < 20 * 5000


@pytest.mark.parametrize(
    "form",
    [
        lambda xy: xy.astype(str),
        lambda xy: np.rint(xy * 1e4).astype(np.uint32),
        lambda xy: np.c_[xy, np.full(len(xy), 3)],
        lambda xy: xy * [-1e-6, 1e-6] + 5,
        lambda xy: pd.DataFrame(xy[:, ::-1], [f"cell_{i}" for i in range(len(xy))], ["y", "x"]),
    ],
)
def test_forms_of_coordinates(form, tissue, clustered):
    tissue.obsm["spatial"] = form(tissue.obsm["spatial"])
    assert regions(tissue).equals(clustered.obs["hkc"])
    assert hkc.pl.hkc_spatial(tissue).collections


def test_coordinates_in_obs_are_found_unless_ambiguous(tissue, clustered):
    tissue.obs["X"], tissue.obs["Y"] = tissue.obsm.pop("spatial").T
    assert regions(tissue).equals(clustered.obs["hkc"])
    tissue.obs["x_centroid"] = tissue.obs["y_centroid"] = 0
    with refused(tissue, "several pairs"):
        regions(tissue)
    assert regions(tissue, spatial_key=("X", "Y")).equals(clustered.obs["hkc"])


@pytest.mark.parametrize(
    ("form", "match"),
    [
        (lambda xy: np.r_[xy[1:], [[np.nan, 0]]], "non-finite"),
        (lambda xy: np.char.replace(xy.astype(str), ".", ","), "not all numbers"),
        (lambda xy: xy[:, :1], "2 or 3 columns"),
        (np.zeros_like, "same spatial coordinates"),
    ],
)
def test_bad_coordinates_are_refused(form, match, tissue):
    tissue.obsm["spatial"] = form(tissue.obsm["spatial"])
    with refused(tissue, match):
        regions(tissue)


def test_missing_coordinates_are_refused_unless_no_graph_is_needed(tissue):
    del tissue.obsm["spatial"]
    with refused(tissue, "No spatial coordinates"):
        regions(tissue)
    assert regions(tissue, n_hops=0).nunique() == 6


def test_overlaid_sections_get_a_warning():
    with pytest.warns(UserWarning, match="on top of each other.*library_key='sample'"):
        regions(ad.concat(two_sections(), label="sample"))
    a, b = (hkc.datasets.simulate(400, 20, lattice="hex", random_state=seed) for seed in (0, 1))
    b.obsm["spatial"] += 3
    with pytest.warns(UserWarning, match="on top of each other"):
        regions(ad.concat([a, b], index_unique="-"))


def test_one_section_sorted_by_cell_type_gets_no_warning(tissue):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert regions(tissue[np.argsort(tissue.obs["cell_type"].to_numpy())].copy()).nunique() == 6


def test_a_stored_graph_may_be_directed_scaled_and_have_loops(tissue, clustered, log):
    directed = graph_of(tissue.obsm.pop("spatial"), directed=True)
    tissue.obsp["spatial_connectivities"] = 0.3 * directed + sparse.identity(900)
    assert regions(tissue).equals(clustered.obs["hkc"])
    assert "using the graph in" in log.text
    tissue.obsp["mine"] = directed.multiply(np.random.default_rng(0).uniform(0.5, 1, (900, 900))).tocsc()
    assert ari(regions(tissue, connectivity_key="mine"), clustered.obs["hkc"]) > 0.85
    tissue.obsp["mine"] = -directed
    with refused(tissue, "negative"):
        regions(tissue, connectivity_key="mine")


def test_a_graph_thinned_by_subsetting_gets_a_warning_and_all_spots_a_label(tissue):
    tissue.obsp["spatial_connectivities"] = graph_of(tissue.obsm["spatial"])
    with pytest.warns(UserWarning, match="no neighbour"):
        assert regions(tissue[::7].copy(), 3).notna().all()


@pytest.mark.parametrize("kind", [int, str, bool])
def test_spots_outside_the_tissue_are_left_out(kind, tissue):
    inside = tissue.obsm["spatial"][:, 0] > 30
    expected = regions(tissue[inside].copy())
    tissue.obs["in_tissue"] = inside.astype(int).astype(kind)
    assert regions(tissue)[inside].equals(expected)
    assert tissue.obs[["hkc", "hkc_confidence"]][~inside].isna().all(axis=None)


def test_a_spatialdata_table_takes_its_positions_from_the_shapes(tissue, clustered):
    from spatialdata import SpatialData
    from spatialdata.models import ShapesModel, TableModel

    shapes = ShapesModel.parse(tissue.obsm.pop("spatial")[::-1].copy(), geometry=0, radius=1)
    tissue.obs["element"], tissue.obs["id"] = pd.Categorical(["cells"] * 900), np.arange(900)[::-1]
    table = TableModel.parse(tissue, region="cells", region_key="element", instance_key="id")
    sdata = SpatialData(shapes={"cells": shapes}, tables={"table": table})
    hkc.tl.hkc(sdata, 6, table_key="table", elements_to_coordinate_systems={"cells": "global"})
    assert sdata["table"].obs["hkc"].tolist() == clustered.obs["hkc"].tolist()
    assert hkc.pl.hkc_spatial(sdata["table"]).collections


def test_morans_i_agrees_with_scanpy(tissue):
    graph = build_graph(tissue.obsm["spatial"], np.zeros(900, int))
    expected = sc.metrics.morans_i(graph.mean_operator(), tissue.X.toarray().T)
    np.testing.assert_allclose(morans_i(tissue.X, graph), expected, atol=1e-5)


def test_wl_embedding_uses_named_attributes_and_joins_no_sections():
    adata = ad.concat(two_sections(), label="section")[::10].copy()
    adata.obsm["mine"] = np.random.default_rng(0).normal(size=(240, 3))
    adata.obsp["spatial_connectivities"] = graph_of(adata.obsm["spatial"], directed=True)
    same = adata.obs["section"].to_numpy()[:, None] == adata.obs["section"].to_numpy()
    hkc.pp.wl_embedding(adata, n_hops=2, use_rep="mine", library_key="section")
    expected = naive.wl(adata.obsm["mine"], adata.obsp["spatial_connectivities"].toarray() * same, 2)
    np.testing.assert_allclose(adata.obsm["X_wl"], expected, atol=1e-5)
    assert hkc.pp.wl_embedding(adata, library_key="section", copy=True).obsm["X_wl"].shape == (240, 120)


def test_a_built_graph_joins_no_sections():
    xy, sections = np.random.default_rng(0).random((300, 2)), np.arange(300) % 3
    graph = build_graph(xy, sections).to_matrix()
    assert (sections[graph.tocoo().row] == sections[graph.tocoo().col]).all()
    assert (graph[1::3, 1::3] != graph_of(xy[1::3])).nnz == 0
