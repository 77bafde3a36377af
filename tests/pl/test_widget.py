"""The viewer in a notebook."""

import json
import os
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from browsing import COLOURED, MARKUP, drag, enter, name_a_finer_branch, sizes
from helpers import fingerprint, names, regions, through_disk

import hkc


def stroke(viewer, name, y, **more):
    step = {"mark": name, "line": [[20, y], [280, y]], "width": 20, "library": None, "z": None}
    viewer._answer(viewer, {"step": step, "ticket": 1, **more})


def test_opening_changes_nothing_and_two_viewers_and_a_cell_keep_each_others_work(clustered):
    hkc.tl.annotate(clustered, {"split 12 left": "fine"})
    before, fine = fingerprint(clustered), names(clustered) == "fine"
    first, second = hkc.pl.hkc_explorer(clustered), hkc.pl.hkc_explorer(clustered)
    assert fingerprint(clustered) == before
    stroke(first, "a", 50), stroke(second, "b", 150)
    hkc.tl.mark(clustered, {"c": (by_cell := clustered.obsm["spatial"][:, 0] < 60)})
    stroke(first, "d", 250)
    for _ in range(2):
        first._answer(first, {"travel": "undo", "ticket": 1})
    assert set(clustered.obs["hkc_mark"].dropna()) == {"b", "c"}
    assert (clustered.obs["hkc_mark"] == "c").tolist() == by_cell.tolist()
    assert (names(clustered) == "fine").equals(fine & clustered.obs["hkc_mark"].isna())


def test_a_viewer_of_an_earlier_tree_says_so_and_writes_nothing(clustered):
    viewer = hkc.pl.hkc_explorer(clustered)
    regions(clustered, 3)
    before = fingerprint(clustered)
    stroke(viewer, "a", 50, learn=True)
    assert "Open a new one" in viewer.problem
    assert fingerprint(clustered) == before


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
        "adata.obs.to_csv('obs.csv'); hkc.tl.mark(adata, {'by a cell': adata.obs_names[:7]})",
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
    page.check(".hkc .learn")
    for name, y in (("top", 0.1), ("bottom", 0.9), ("slip", 0.5)):
        enter(page, ".new-name", name)
        drag(page, (0.2, y), (0.8, y))
        page.wait_for_selector(f".hkc .code:has-text('{name}')")
    page.click(".hkc .undo")
    page.wait_for_selector(".hkc .code:not(:has-text('slip'))")
    shown = {name: size for name, size in sizes(page).items() if size}
    assert sum(shown.values()) == 900
    page.screenshot(path=tmp_path / "widget.png")
    enter(page, ".gene", "GENE_7")
    page.wait_for_selector(".hkc .colour-bar")
    assert len(page.evaluate(COLOURED)) > 20
    code = page.inner_text(".hkc .code")
    page.evaluate(run, 1)
    page.wait_for_selector(".hkc .pick:has-text('by a cell 7')")
    page.close()
    exec(code, {"hkc": hkc, "adata": clustered})
    stored = pd.read_csv(tmp_path / "obs.csv", dtype=str)["hkc_name"]
    assert stored.value_counts().to_dict() == shown
    assert MARKUP in shown
    assert stored.tolist() == names(clustered).tolist()
