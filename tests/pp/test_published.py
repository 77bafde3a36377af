"""The paper's preprocessing against its references."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import accuracy, refused, regions
from scipy import stats

import hkc


def test_sctransform_agrees_with_r(data, section):
    adata, reference = section("her2_H1"), pd.read_csv(data("reference/sctransform_H1.csv.gz"), index_col=0)
    hkc.pp.sctransform(adata)
    found = adata.var.dropna()
    assert set(found.index) == set(reference.index)
    assert stats.spearmanr(found["residual_variance"][reference.index], reference["residual_variance"])[0] > 0.99
    np.testing.assert_allclose(found["sct_intercept"][reference.index], reference["intercept"], atol=0.1)


def test_sctransform_recovers_simulated_noise():
    rng = np.random.default_rng(0)
    mean = np.outer(rng.gamma(8, 1 / 8, 500), rng.lognormal(1, 0.7, 300))
    adata = hkc.pp.sctransform(ad.AnnData(rng.poisson(mean * rng.gamma(3, 1 / 3, mean.shape))), copy=True)
    assert adata.var["sct_theta"].median() == pytest.approx(3, rel=0.1)
    assert adata.var["residual_variance"].median() == pytest.approx(1, rel=0.1)


def test_spark_agrees_with_its_manual(data):
    adata = ad.AnnData(pd.read_csv(data("reference/breast_layer2_counts.tsv.gz"), sep="\t", index_col=0).T)
    adata.obsm["spatial"] = np.array([name.split("x") for name in adata.obs_names], float)
    hkc.pp.spark(adata)
    found = adata.var["spark_pvalue"]
    np.testing.assert_allclose(found[["GAPDH", "MCL1"]], [7.5e-9, 1.1e-8], rtol=0.1)
    np.testing.assert_allclose(found[["MAPKAPK2", "TMEM109", "TMEM189", "ITPK1"]], [0.10, 0.43, 0.62, 0.72], atol=0.01)


def test_spark_refuses_many_spots_and_points_to_sparkx():
    adata = hkc.datasets.simulate(3001, 5)
    with refused(adata, "at most 3,000.*sparkx"):
        hkc.pp.spark(adata)


def test_sparkx_agrees_with_dense_projection_matrices(tissue):
    adata = tissue[:150, :20].copy()
    xy = adata.obsm["spatial"] - adata.obsm["spatial"].mean(axis=0)
    lengths = np.quantile(np.abs(xy), [0.2, 0.4, 0.6, 0.8, 1], axis=0)
    kernels = [xy, *(np.exp(-(xy**2) / 2 / s**2) for s in lengths), *(np.cos(2 * np.pi * xy / s) for s in lengths)]

    def projection(columns):
        columns = columns - columns.mean(axis=0)
        return columns @ np.linalg.inv(columns.T @ columns) @ columns.T

    def pvalue(y):
        each = stats.chi2.sf([150 * np.trace(projection(y[:, None]) @ projection(kernel)) for kernel in kernels], 2)
        return 0.5 - np.arctan(np.tan((0.5 - each) * np.pi).mean()) / np.pi

    hkc.pp.sparkx(adata)
    expected = [pvalue(y) for y in adata.X.toarray().astype(float).T]
    np.testing.assert_allclose(adata.var["sparkx_pvalue"], expected, rtol=1e-5, atol=1e-12)


def test_sparkx_holds_its_level_on_shuffled_positions(section):
    adata = section("dlpfc_151673")
    assert (hkc.pp.sparkx(adata, copy=True).var["sparkx_pvalue"] < 0.05).mean() > 0.5
    adata.obsm["spatial"] = np.random.default_rng(0).permutation(adata.obsm["spatial"])
    assert (hkc.pp.sparkx(adata, copy=True).var["sparkx_pvalue"] < 0.05).mean() < 0.06


@pytest.mark.parametrize("function", [hkc.pp.sctransform, hkc.pp.spark, hkc.pp.sparkx])
def test_values_that_are_not_counts_are_refused(function, tissue):
    tissue.X = np.random.default_rng(0).normal(size=tissue.shape)
    with refused(tissue, "needs counts"):
        function(tissue)


@pytest.mark.parametrize(
    "options", [{"normalization": "sctransform"}, {"gene_selection": "spark"}, {"gene_selection": "sparkx"}]
)
def test_the_main_call_can_be_told_to_use_each(options, tissue):
    regions(tissue, **options)
    assert accuracy(tissue) > 0.75
    assert options.items() <= tissue.uns["hkc"]["params"].items()


def test_the_preset_is_the_published_pipeline(tissue):
    regions(tissue, preset="paper")
    expected = {"normalization": "sctransform", "gene_selection": "spark", "kernel": "spheres", "core_method": "pskc"}
    assert (expected | {"n_hops": 7, "n_pcs": 15, "n_estimators": 200}).items() <= tissue.uns["hkc"]["params"].items()
    assert accuracy(tissue) > 0.5


def test_sparkx_leaves_out_empty_spots():
    rng = np.random.default_rng(0)
    xy = rng.random((1000, 2))
    adata = ad.AnnData(rng.poisson(0.5, (1000, 200)) * (xy[:, :1] < 0.5), obsm={"spatial": xy})
    hkc.pp.sparkx(adata)
    assert (adata.var["sparkx_pvalue"] < 0.001).sum() < 4
