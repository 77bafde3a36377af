"""The report in a real browser."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

import hkc

MARKUP = '</script><img src=x onerror="document.title=1">{{script}}'
COLOURED = """() => {
  const c = document.getElementById('map'), d = c.getContext('2d').getImageData(0, 0, c.width, c.height).data;
  const seen = new Set();
  for (let i = 0; i < d.length; i += 4) if (d[i + 3] === 255) seen.add(d[i] << 16 | d[i + 1] << 8 | d[i + 2]);
  return [...seen].map((v) => '#' + v.toString(16).padStart(6, '0'));
}"""


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    path = os.environ.get("HKC_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("no Chromium on PATH; set HKC_BROWSER")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def visit(browser, tmp_path):
    page, errors, requests = browser.new_page(offline=True), [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))

    def visit(adata, **options):
        page.goto(hkc.pl.hkc_report(adata, tmp_path / "report.html", **options).as_uri())
        return page

    yield visit
    page.close()
    assert not errors
    assert sum(not url.startswith("data:") for url in requests) == 1


def test_a_click_lights_up_a_branch_and_the_slider_sets_the_level(clustered, visit):
    hkc.tl.rank_splits(clustered)
    page, colours = visit(clustered), clustered.uns["hkc_colors"]
    assert set(page.evaluate(COLOURED)) == set(colours)
    page.click("button[data-node='2']")
    assert set(page.evaluate(COLOURED)) == {colours[int(leaf)] for leaf in hkc.get.tree(clustered)["leaves"].iloc[2]}
    assert (
        page.locator("#markers td:first-child").all_inner_texts()
        == hkc.get.split_markers(clustered, 1, side="right")["names"][:10].tolist()
    )
    page.click("button[data-node='0']")
    page.fill("#level", "3")
    assert set(page.evaluate(COLOURED)) == set(hkc.tl.cut(clustered, 3, copy=True).uns["hkc_3_colors"])
    assert page.locator("#tree button").count() == 5


def test_names_are_text(clustered, visit):
    clustered.var_names = MARKUP + clustered.var_names
    clustered.uns["spatial"] = {
        "s": {"images": {"hires": np.ones((30, 30, 3))}, "scalefactors": {"tissue_hires_scalef": 0.1}}
    }
    hkc.tl.rank_splits(clustered)
    hkc.tl.annotate(clustered, {"split 1": MARKUP})
    page = visit(clustered, title=MARKUP)
    page.click("button[data-node='1']")
    assert all(page.inner_text(place).startswith(MARKUP) for place in ("h1", "#chosen", "#markers td"))
    assert page.title() == MARKUP
    assert page.locator("img").count() == 0
    assert page.is_visible("#opacity")


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_a_hundred_thousand_spots(clustered, visit, tmp_path):
    large = clustered[np.arange(100_000) % 900, :1].copy()
    large.obs.index = pd.RangeIndex(100_000).astype(str)
    large.obsm["spatial"] += np.random.default_rng(0).normal(0, 4, (100_000, 2))
    page = visit(large)
    assert (tmp_path / "report.html").stat().st_size < 1e6
    page.fill("#level", "2")
    page.click("button[data-node='1']")
    assert len(page.evaluate(COLOURED)) == 1
    assert "100,000 spots" in page.inner_text("#summary")
