"""From a few strokes to all spots."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import ari, names, organ, refused, regions, strokes, through_disk, two_sections
from sklearn.metrics import roc_auc_score

import hkc


def right(adata):
    return names(adata) == adata.obs["region"].astype(str)


def spread(adata, marks, **options):
    hkc.tl.mark(adata, marks)
    hkc.tl.spread(adata, **options)
    return adata


def test_a_stroke_a_region_names_the_tissue_also_after_saving_and_on_any_threads(clustered, tmp_path):
    saved = through_disk(clustered, tmp_path)
    assert right(spread(clustered, strokes(clustered), n_jobs=1)).mean() > 0.93
    assert spread(saved, strokes(saved), n_jobs=3).obs.to_csv() == clustered.obs.to_csv()


def test_its_own_output_counts_for_nothing(clustered):
    marks, fresh = strokes(clustered), clustered.copy()
    spread(clustered, dict(zip(marks, list(marks.values())[::-1], strict=True)))
    assert names(spread(clustered, marks)).equals(names(spread(fresh, marks)))


def test_named_branches_are_weak_marks_that_a_stroke_overrules_around_it(clustered):
    hkc.tl.annotate(clustered, {"split 1 left": "a", "split 1 right": "b"})
    before = names(clustered)
    hkc.tl.spread(clustered)
    assert (names(clustered) == before).mean() > 0.95
    spread(clustered, {"gland": strokes(clustered)["normal.gland"]})
    gland = clustered.obs["region"] == "normal.gland"
    assert (names(clustered)[gland] == "gland").mean() > 0.5
    assert (names(clustered) == before)[~gland].mean() > 0.9


def test_a_stroke_parts_tissue_that_expression_cannot(clustered):
    x, inside = clustered.obsm["spatial"][:, 0], clustered.obs["region"] == "normal.gland"
    marks = strokes(clustered) | {"normal.gland": inside & (x < 50), "far gland": inside & (x > 250)}
    found = names(spread(clustered, marks))
    assert (found[inside & (x < 100)] == "normal.gland").mean() > 0.85
    assert (found[inside & (x > 200)] == "far gland").mean() > 0.8


def test_marks_in_one_section_name_the_other():
    regions(study := ad.concat(two_sections(shift=1), label="section", index_unique="-"), library_key="section")
    first = study[study.obs["section"] == "0"]
    spread(study, {name: first.obs_names[mask] for name, mask in strokes(first).items()})
    assert right(study)[study.obs["section"] == "1"].mean() > 0.85


@pytest.mark.parametrize(("marks", "match"), [({}, "none has"), ({"a": np.arange(900) < 9}, "only 'a'")])
def test_fewer_than_two_names_are_refused(marks, match, clustered):
    hkc.tl.mark(clustered, marks)
    with refused(clustered, f"two names.*{match}"):
        hkc.tl.spread(clustered)


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"n_hops": 0}, {"mask_obs": np.arange(900) % 7 > 0}])
def test_it_follows_any_kind_of_run(options, tissue):
    labelled = regions(tissue, **options).notna()
    assert right(spread(tissue, strokes(tissue, 30)))[labelled].mean() > 0.7
    assert tissue.obs["hkc_name_confidence"].notna().equals(labelled)


def test_a_small_stroke_sticks_among_very_many_marks_and_dask_agrees():
    regions(adata := organ(60_000, 4), 4)
    away = np.hypot(*(adata.obsm["spatial"] - 0.25).T)
    adata.obs["drawn"] = adata.obs["region"].astype(str).where((np.arange(60_000) % 3 == 0) & (away > 0.06))
    hkc.tl.mark(adata, "drawn")
    found = names(spread(adata, {"3": away < 0.025}))
    assert right(adata)[away > 0.06].mean() > 0.97
    assert (found[(away > 0.025) & (away < 0.03)] == "3").mean() > 0.5
    adata.X = pytest.importorskip("dask.array").from_array(adata.X.toarray(), chunks=(25_000, -1))
    hkc.tl.spread(adata)
    assert (names(adata) == found).mean() > 0.999


def test_published_strokes_give_the_layers_and_confidence_is_low_where_they_are_wrong(section, data):
    regions(adata := section("dlpfc_151673"), None)
    drawn = pd.read_csv(data / "marks" / "dlpfc_151673.csv", index_col=0)["mark"]
    obs = spread(adata, drawn).obs
    obs = obs[obs["hkc_mark"].isna() & obs["region"].notna()]
    assert ari(obs["region"], obs["hkc_name"]) > 0.6
    meant = pd.crosstab(obs["hkc_name"], obs["region"]).idxmax(axis=1).astype(str)[obs["hkc_name"]].to_numpy()
    assert roc_auc_score(meant == obs["region"], obs["hkc_name_confidence"]) > 0.6
