import os
import shutil

import pytest


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    path = os.environ.get("HKC_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("no Chromium on PATH; set HKC_BROWSER")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)
