"""The viewer in a real browser: as a report, and as a widget in JupyterLab."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import refused, regions, through_disk, two_sections

import hkc
from hkc.cli import main

MARKUP = '</script><img src=x onerror="document.title=1">{{script}}'
COLOURED = """() => {
  const c = document.querySelector('.hkc canvas'), d = c.getContext('2d').getImageData(0, 0, c.width, c.height).data;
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
        page.wait_for_selector(".hkc canvas")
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
        page.locator(".markers button").all_inner_texts()
        == hkc.get.split_markers(clustered, 1, side="right")["names"][:10].tolist()
    )
    page.click("button[data-node='0']")
    page.fill(".level", "3")
    assert set(page.evaluate(COLOURED)) == set(hkc.tl.cut(clustered, 3, copy=True).uns["hkc_3_colors"])
    assert page.locator("[data-node]").count() == 5


def test_names_are_text(clustered, visit):
    clustered.var_names = MARKUP + clustered.var_names
    clustered.uns["spatial"] = {
        "s": {"images": {"hires": np.ones((30, 30, 3))}, "scalefactors": {"tissue_hires_scalef": 0.1}}
    }
    hkc.tl.rank_splits(clustered)
    hkc.tl.annotate(clustered, {"split 1": MARKUP})
    page = visit(clustered, title=MARKUP)
    page.click("button[data-node='1']")
    assert all(page.inner_text(place).startswith(MARKUP) for place in ("h1", ".chosen", ".markers button"))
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
    page.click("button[data-node='1']")
    assert len(page.evaluate(COLOURED)) == 1
    assert "100,000 spots" in page.inner_text(".summary")


def name_a_finer_branch(page):
    """By keyboard: open region 0, go to its first half, and name that."""
    page.locator("[data-node]", has_text="Region 0").focus()
    for key in ("ArrowRight", "ArrowDown", "F2"):
        page.keyboard.press(key)
    page.keyboard.type(MARKUP)
    page.keyboard.press("Enter")


def test_names_come_back_to_their_own_tree_only(clustered, visit, tmp_path):
    page = visit(clustered)
    name_a_finer_branch(page)
    page.fill(".level", "2")
    page.click(".undo")
    with page.expect_download() as download:
        page.click(".download")
    download.value.save_as(path := tmp_path / "names.json")
    through_disk(clustered, tmp_path)
    hkc.tl.annotate(clustered, path)
    named = clustered.obs["hkc_view_name"] == MARKUP
    assert clustered.obs["hkc_view"].nunique() == 7
    assert 0 < named.sum() < (clustered.obs["hkc"] == "0").sum()
    assert set(clustered.obs["hkc"][named]) == {"0"}
    assert main([str(tmp_path / "stored.h5ad"), "--names", str(path), "-o", str(tmp_path / "out.csv")]) == 0
    assert (pd.read_csv(tmp_path / "out.csv")["hkc_view_name"] == MARKUP).tolist() == named.tolist()
    regions(clustered, random_state=1)
    with refused(clustered, "another tree"):
        hkc.tl.annotate(clustered, path)


def test_hover_zoom_a_marker_and_another_library(visit):
    adata = ad.concat(two_sections(), label="section", index_unique="-")
    regions(adata, library_key="section")
    page, picture = visit(adata), "() => document.querySelector('canvas').toDataURL()"
    box = page.locator("canvas").bounding_box()
    said = set()
    for step in range(20):
        page.mouse.move(box["x"] + 100 + 7 * step, box["y"] + 200)
        said.add(page.inner_text(".hover"))
    assert any(re.fullmatch(r"Region \d, confidence [01]\.\d\d", text) for text in said)
    page.click("[data-node='1']")
    for act in (
        lambda: page.press("canvas", "+"),
        lambda: page.click(".markers button"),
        lambda: page.select_option(".library", "1"),
    ):
        before = page.evaluate(picture)
        act()
        for _ in range(50):
            if changed := page.evaluate(picture) != before:
                break
            page.wait_for_timeout(100)
        assert changed


@pytest.fixture
def jupyterlab(tmp_path):
    pytest.importorskip("jupyterlab"), pytest.importorskip("anywidget")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    flags = (
        f"--no-browser --allow-root --ip=127.0.0.1 --port={port} --IdentityProvider.token=test --expose-app-in-browser"
    )
    offline = "--LabApp.news_url= --LabApp.extension_manager=readonly"
    offline += " --LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"
    homes = {f"JUPYTER{name}_DIR": str(tmp_path / name) for name in ("_CONFIG", "_RUNTIME", "_DATA", "LAB_WORKSPACES")}
    environment = os.environ | homes | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    server = subprocess.Popen(
        [sys.executable, "-m", "jupyterlab", *flags.split(), *offline.split()], cwd=tmp_path, env=environment
    )
    for _ in range(240):
        with (
            suppress(OSError),
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}/api"),
        ):
            break
        time.sleep(0.25)
    yield f"http://127.0.0.1:{port}/lab/tree/names.ipynb?token=test"
    server.terminate()
    server.wait()


def test_the_widget_writes_to_the_anndata_and_prints_calls_that_do_the_same(clustered, browser, jupyterlab, tmp_path):
    through_disk(clustered, tmp_path)
    cells = [
        "import anndata, hkc\nadata = anndata.read_h5ad('stored.h5ad')\nhkc.pl.hkc_explorer(adata)",
        "adata.obs.to_csv('obs.csv'); print('saved' + ' it')",
    ]
    cells = [
        {"cell_type": "code", "source": source, "metadata": {}, "outputs": [], "execution_count": None}
        for source in cells
    ]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    (tmp_path / "names.ipynb").write_text(
        json.dumps({"cells": cells, "metadata": kernel, "nbformat": 4, "nbformat_minor": 4})
    )
    page = browser.new_page(viewport={"width": 1500, "height": 1600})
    page.set_default_timeout(60_000)
    page.goto(jupyterlab)
    page.wait_for_function("window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status === 'idle'")
    run = """i => {
        jupyterapp.shell.currentWidget.content.activeCellIndex = i;
        jupyterapp.commands.execute('notebook:run-cell');
    }"""
    page.evaluate(run, 0)
    name_a_finer_branch(page)
    page.wait_for_selector(".hkc .code:has-text('onerror')")
    page.fill(".hkc .gene", "GENE_7")
    page.keyboard.press("Enter")
    page.wait_for_function(f"({COLOURED})().length > 20")
    code = page.inner_text(".hkc .code")
    page.evaluate(run, 1)
    page.wait_for_selector("text=saved it")
    page.close()
    exec(code, {"hkc": hkc, "adata": clustered})
    stored = pd.read_csv(tmp_path / "obs.csv", dtype=str)
    assert MARKUP in set(stored["hkc_view_name"])
    assert stored["hkc_view_name"].tolist() == clustered.obs["hkc_view_name"].tolist()
