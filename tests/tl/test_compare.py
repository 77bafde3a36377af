"""Groups of samples along the tree."""

from math import comb

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import refused, regions, through_disk
from scipy import stats

import hkc


@pytest.fixture
def patients(clustered):
    """Twelve resamples of one result. Leaf 0 is a fifth as large in the treated half."""
    rng, parts = np.random.default_rng(0), []
    for i in range(12):
        chances = (0.5 * rng.lognormal(0, 0.15, 6) * np.where((np.arange(6) == 0) & (i >= 6), 0.2, 1))[
            clustered.obs["hkc"].cat.codes
        ]
        parts.append(part := clustered[rng.random(900) < chances].copy())
        part.obs = part.obs.assign(
            treated="yes" if i >= 6 else "no", donor=i % 6, dose="abc"[i % 3], age=float(rng.integers(30, 80))
        )
    return ad.concat(parts, label="patient", index_unique="-", uns_merge="first")


def balances(adata, split):
    left, right = hkc.get.comparison(adata).loc[split, ["left", "right"]]
    table = pd.crosstab(adata.obs["patient"], adata.obs["hkc"])
    return np.log2(table[list(left)].sum(axis=1) / table[list(right)].sum(axis=1)).to_numpy()


def test_a_change_shows_at_its_own_split_with_the_t_tests_value(patients, tmp_path):
    hkc.tl.compare(patients, "treated", sample_key="patient")
    table = hkc.get.comparison(through_disk(patients, tmp_path))
    own = next(j for j, left in table["left"].items() if left == ("0",))
    assert table.loc[own, "pvals"] == pytest.approx(2 / comb(12, 6))  # all that six against six can show
    # Over five splits, Benjamini and Hochberg raise that to 0.0108, so no sound test can give 0.01 here.
    assert table.loc[own, "pvals_adj"] <= 5 * 2 / comb(12, 6) + 1e-12
    assert table.loc[own, "effect"] == pytest.approx(np.log2(0.2), abs=0.5)
    assert (table["pvals_adj"][["0" not in left for left in table["left"]]] > 0.05).all()
    values = balances(patients, 1)
    assert table.loc[1, "pvals"] == pytest.approx(
        max(stats.ttest_ind(values[:6], values[6:], equal_var=False).pvalue, 2 / comb(12, 6)), rel=0.05
    )
    assert len(hkc.get.comparison(patients, samples=True)) == 60
    assert len(hkc.pl.hkc_comparison(patients)["tree"].lines) == 5 + 2 * (table["pvals_adj"] < 0.05).sum()


def test_the_plot_names_the_groups_as_they_are_written(patients):
    patients.obs["arm"] = pd.Categorical.from_codes(pd.factorize(patients.obs["treated"])[0], ["_none", "$5 or $6"])
    hkc.tl.compare(patients, "arm", sample_key="patient")
    axes = hkc.pl.hkc_comparison(patients)
    assert axes["tree"].get_title().startswith("red: the side that is larger in \\$5 or \\$6\nthan in _none")
    assert [text.get_text() for text in axes["shares"].get_legend().get_texts()] == ["_none", r"\$5 or \$6"]


def test_pairs_several_groups_and_covariates(patients):
    hkc.tl.compare(patients, "treated", sample_key="patient", pair_key="donor")
    values = balances(patients, 1)
    assert hkc.get.comparison(patients).loc[1, "pvals"] == pytest.approx(
        max(stats.ttest_rel(values[:6], values[6:]).pvalue, 2 / 2**6), rel=0.05
    )
    hkc.tl.compare(patients, "dose", sample_key="patient", covariates=["age", "treated"], reference="b")
    table = hkc.get.comparison(patients)
    assert list(table)[-3:] == ["mean b", "mean a", "mean c"]
    assert table["pvals"].between(0, 1).all()


def test_a_sample_that_lacks_a_branch_is_left_out_of_its_test(patients):
    lacking = hkc.get.tree(patients).loc["split 5", "leaves"]
    adata = patients[~(patients.obs["hkc"].isin(lacking) & (patients.obs["patient"] == "0"))].copy()
    hkc.tl.compare(adata, "treated", sample_key="patient")
    assert hkc.get.comparison(adata)["n_samples"][[1, 5]].tolist() == [12, 11]


@pytest.mark.parametrize(
    ("groupby", "options", "match"),
    [
        ("patient", {}, "group of one"),
        ("cell_type", {}, "one value in each"),
        ("dose", {"pair_key": "donor"}, "cannot be told"),
    ],
)
def test_a_design_that_cannot_be_tested_is_refused(groupby, options, match, patients):
    with refused(patients, match):
        hkc.tl.compare(patients, groupby, sample_key="patient", **options)


def test_pseudobulk_sums_counts_by_leaf_or_branch(patients):
    expected = patients.to_df().groupby([patients.obs["patient"], patients.obs["hkc"]], observed=True).sum()
    sc.pp.normalize_total(patients), sc.pp.log1p(patients)
    bulk = hkc.get.pseudobulk(patients, "patient")
    np.testing.assert_array_equal(bulk.X, expected)
    assert {"patient", "hkc", "treated", "n_spots"} <= set(bulk.obs)
    np.testing.assert_array_equal(
        hkc.get.pseudobulk(patients, "patient", regions=["split 1"]).X, expected.groupby(level=0, observed=True).sum()
    )


def test_three_against_three_show_no_more_than_one_deal_in_ten(clustered):
    regions(clustered, 2)
    clustered.obs["patient"] = clustered.obs["hkc"].astype(str) + (np.arange(900) % 3).astype(str)
    clustered.obs["group"] = clustered.obs["hkc"].astype(str)
    with pytest.warns(UserWarning, match=r"cannot reach 0\.05"):
        hkc.tl.compare(clustered, "group", sample_key="patient")
    assert hkc.get.comparison(clustered).loc[1, "pvals"] == pytest.approx(0.1, abs=0.015)


@pytest.mark.filterwarnings("error::UserWarning")
def test_images_of_one_patient_are_no_replicates(clustered):
    image = np.arange(900) % 32
    clustered.obs = clustered.obs.assign(image=image, source=image // 4, arm=image // 16, sex=image % 2)
    with pytest.warns(UserWarning, match="sample_key='source'"):
        hkc.tl.compare(clustered, "arm", sample_key="image")
    hkc.tl.compare(clustered, "arm", sample_key="source")
