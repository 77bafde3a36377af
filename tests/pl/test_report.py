"""The viewer as a page of its own, in a real browser."""

import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from browsing import MARKUP, colours, drag, enter, name_a_finer_branch, on_map, settled, sizes
from helpers import names, refused, regions, through_disk, two_sections
from PIL import Image

import hkc
from hkc.cli import main

SQUARE = (0.1, 0.1), (0.4, 0.1), (0.4, 0.4), (0.1, 0.4)


@pytest.fixture
def visit(browser, tmp_path):
    page, errors, requests = browser.new_page(offline=True), [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))

    def visit(adata, **options):
        page.goto(hkc.pl.hkc_report(adata, tmp_path / "report.html", **options).as_uri())
        page.wait_for_selector(".hkc canvas")
        return page

    yield visit
    page.close()
    assert not errors
    assert sum(not url.startswith("data:") for url in requests) == 1


def downloaded(page, button, path):
    with page.expect_download() as download:
        page.click(button)
    download.value.save_as(path)
    return path


def test_a_click_outlines_a_branch_and_the_slider_sets_the_level(clustered, visit):
    hkc.tl.rank_splits(clustered)
    page, own = visit(clustered), set(clustered.uns["hkc_colors"])
    assert own <= colours(page)
    page.click("button[data-node='2']")
    assert own | {"#ffffff"} <= colours(page)
    expected = hkc.get.split_markers(clustered, 1, side="right")["names"][:10].tolist()
    assert page.locator(".markers button").all_inner_texts() == expected
    page.click("button[data-node='2']")
    page.fill(".level", "3")
    assert colours(page) & own == set(hkc.tl.cut(clustered, 3, copy=True).uns["hkc_3_colors"])
    assert page.locator("[data-node]").count() == 5


def test_a_click_between_cells_takes_the_nearest_and_the_tree_scrolls_there(tissue, visit):
    regions(tissue, 25)
    page, xy = visit(tissue), tissue.obsm["spatial"]
    for corner in ([0.003, 0.003], [0.997, 0.997]):
        page.mouse.click(*on_map(page, corner))
        nearest = np.hypot(*(xy - np.round(corner) * 300).T).argmin()
        assert page.inner_text(".chosen") == f"region {tissue.obs['hkc'].iloc[nearest]}"
        row, tree = (page.locator(part).bounding_box() for part in (".tree [aria-pressed=true]", ".tree"))
        assert tree["y"] <= row["y"] < tree["y"] + tree["height"]


def test_names_are_text(clustered, visit):
    clustered.var_names = MARKUP + clustered.var_names
    clustered.uns["spatial"] = {
        "s": {"images": {"hires": np.ones((30, 30, 3))}, "scalefactors": {"tissue_hires_scalef": 0.1}}
    }
    hkc.tl.annotate(clustered, {"split 1": MARKUP})
    page = visit(clustered, title=MARKUP)
    page.click("button[data-node='1']")
    places = "h1", ".chosen", ".markers button", ".pick", ".legend"
    assert all(settled(page).inner_text(place).startswith(MARKUP) for place in places)
    assert page.title() == MARKUP
    assert page.locator("img").count() == 0
    assert page.is_visible(".opacity")


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_a_hundred_thousand_spots(clustered, visit, tmp_path):
    large = clustered[np.arange(100_000) % 900, :1].copy()
    large.obs.index = pd.RangeIndex(100_000).astype(str)
    large.obsm["spatial"] += np.random.default_rng(0).normal(0, 4, (100_000, 2))
    page = visit(large)
    assert (tmp_path / "report.html").stat().st_size < 1.5e6
    page.fill(".level", "2")
    assert len(colours(page) & set(large.uns["hkc_colors"])) == 2
    assert "100,000 spots" in page.inner_text(".summary")


def test_names_of_branches_come_back_to_their_own_tree_only(clustered, visit, tmp_path):
    name_a_finer_branch(page := visit(clustered))
    page.fill(".level", "2")
    path = downloaded(page, ".download", tmp_path / "names.json")
    through_disk(clustered, tmp_path)
    hkc.tl.annotate(clustered, path)
    named = names(clustered) == MARKUP
    assert 0 < named.sum() == sizes(page)[MARKUP] < (clustered.obs["hkc"] == "1").sum()
    assert set(clustered.obs["hkc"][named]) == {"1"}
    assert main([str(tmp_path / "stored.h5ad"), "--names", str(path), "-o", str(tmp_path / "out.csv")]) == 0
    assert (pd.read_csv(tmp_path / "out.csv")["hkc_name"] == MARKUP).tolist() == named.tolist()
    with pytest.warns(UserWarning, match="earlier names"):
        regions(clustered, random_state=1)
    with refused(clustered, "another tree"):
        hkc.tl.annotate(clustered, path)


def test_brush_lasso_and_eraser_mark_the_same_spots_in_the_page_and_in_python(clustered, visit, tmp_path):
    enter(page := visit(clustered), ".new-name", "fat")
    drag(page, (0.6, 0.8), (0.9, 0.6))
    enter(page, ".new-name", "tumour")
    page.click(".lasso")
    drag(page, *SQUARE)
    whole = sizes(page)
    assert whole["tumour"] == pytest.approx(900 * 0.09, rel=0.3)
    page.click(".eraser")
    drag(page, (0.1, 0.25), (0.4, 0.25))
    assert 0 < (erased := sizes(page))["tumour"] < whole["tumour"]
    page.click(".undo")
    assert sizes(page) == whole
    page.click(".redo")
    hkc.tl.annotate(clustered, downloaded(page, ".download", tmp_path / "names.json"))
    assert clustered.obs["hkc_mark"].value_counts().to_dict() == erased == sizes(page)
    assert (clustered.obsm["spatial"][clustered.obs["hkc_mark"] == "tumour"] < 130).all()


@pytest.mark.parametrize("kind", ["touch", "pen"])
def test_a_finger_or_a_pen_draws(kind, clustered, visit):
    enter(page := visit(clustered), ".new-name", "fat")
    device = page.context.new_cdp_session(page)
    for phase, (x, y) in enumerate(on_map(page, [(0.2, 0.5), (0.7, 0.5), (0.7, 0.5)])):
        if kind == "touch":
            event = {
                "type": ("touchStart", "touchMove", "touchEnd")[phase],
                "touchPoints": [{"x": x, "y": y}][: 2 - phase],
            }
            device.send("Input.dispatchTouchEvent", event)
        else:
            event = {"type": ("mousePressed", "mouseMoved", "mouseReleased")[phase], "x": x, "y": y}
            device.send("Input.dispatchMouseEvent", event | {"button": "left", "pointerType": "pen"})
    assert sizes(page)["fat"] > 5


def test_names_are_renamed_recoloured_and_merged_and_all_is_undone(clustered, visit, tmp_path):
    hkc.tl.annotate(clustered, {"0": "a", "1": "b", "2": "c"})
    before = sizes(page := visit(clustered))
    for old, new in (("a", "x"), ("b", "c")):
        page.get_by_label(f"Rename or merge {old}").click()
        enter(page, ".rename", new)
    page.get_by_label("Colour of c").fill("#123456")
    assert sizes(page) == {"x": before["a"], "c": before["b"] + before["c"]}
    assert "#123456" in colours(page)
    hkc.tl.annotate(clustered, downloaded(page, ".download", tmp_path / "names.json"))
    assert names(clustered).value_counts()[["x", "c"]].to_dict() == sizes(page)
    assert "#123456" in clustered.uns["hkc_name_colors"]
    for _ in range(3):
        page.press("canvas", "Control+z")
    assert sizes(page) == before


def test_layers_have_legends_and_the_view_is_saved(clustered, visit, tmp_path):
    clustered.var_names = [f"MT-{i}" if i % 2 else f"G{i}" for i in range(80)]
    page = visit(clustered)
    page.select_option(".layer", "column:cell_type")
    assert "type_7" in settled(page).inner_text(".legend")
    page.select_option(".layer", "unsure")
    assert "confidence" in settled(page).inner_text(".legend")
    page.click("[data-node='3']")
    against_sibling = page.locator(".markers button").all_inner_texts()
    page.select_option(".against", "rest")
    assert page.locator(".markers button").all_inner_texts() != against_sibling
    assert "MT-" in page.inner_text(".markers")
    page.check(".informative")
    assert "MT-" not in page.inner_text(".markers")
    gene = page.inner_text(".markers button")
    page.fill(".gene", "g")
    assert page.locator(f".gene + datalist option[value='{gene}']").count() == 1
    enter(page, ".gene", gene.lower())
    assert len(colours(page)) > 20
    assert gene in page.inner_text(".legend") and page.is_visible(".colour-bar")
    assert Image.open(downloaded(page, ".picture", tmp_path / "view.png")).width > 900


def test_hover_zoom_a_marker_and_another_library(visit):
    adata = ad.concat(two_sections(), label="section", index_unique="-")
    regions(adata, library_key="section")
    page, picture = visit(adata), "() => document.querySelector('canvas').toDataURL()"
    said = set()
    for point in on_map(settled(page), np.linspace((0.2, 0.4), (0.5, 0.4), 20)):
        page.mouse.move(*point)
        said.add(page.inner_text(".hover"))
    assert any(re.fullmatch(r"region \d, confidence [01]\.\d\d", text) for text in said)
    page.click("[data-node='1']")
    for act in (
        lambda: page.press("canvas", "+"),
        lambda: page.click(".markers button"),
        lambda: page.select_option(".library", "1"),
    ):
        before = settled(page).evaluate(picture)
        act()
        assert settled(page).evaluate(picture) != before
