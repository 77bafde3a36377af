"""Ordinary positions and graphs give the regions of their clean twin."""

import anndata as ad
import naive
import numpy as np
import pytest
from helpers import graph_of, two_sections

import hkc

pytestmark = pytest.mark.filterwarnings("ignore:.*spatial_neighbors")


def test_wl_embedding_uses_named_attributes_and_joins_no_sections():
    adata = ad.concat(two_sections(), label="section")[::10].copy()
    adata.obsm["mine"] = np.random.default_rng(0).normal(size=(240, 3))
    adata.obsp["spatial_connectivities"] = graph_of(adata.obsm["spatial"], directed=True)
    same = adata.obs["section"].to_numpy()[:, None] == adata.obs["section"].to_numpy()
    hkc.pp.wl_embedding(adata, n_hops=2, use_rep="mine", library_key="section")
    expected = naive.wl(adata.obsm["mine"], adata.obsp["spatial_connectivities"].toarray() * same, 2)
    np.testing.assert_allclose(adata.obsm["X_wl"], expected, atol=1e-5)
    assert hkc.pp.wl_embedding(adata, library_key="section", copy=True).obsm["X_wl"].shape == (240, 120)
