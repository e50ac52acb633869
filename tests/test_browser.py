"""A notebook in a real JupyterLab, in a real browser, on loopback."""

import json
import os
import shutil
import subprocess
import sys
import time

import nbformat
import pytest
from playwright.sync_api import expect, sync_playwright

from splitlib import runner

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="there is no chromium on PATH")


@pytest.fixture
def lab(tmp_path):
    """Serve `tmp_path`, and yield a function that gives the address of a file in it."""
    private = {
        name: str(tmp_path / f".{name}")
        for name in ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR")
    }
    server = subprocess.Popen(
        [
            *(sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"),
            *("--port=0", "--LabApp.news_url=None", "--LabApp.extension_manager=readonly"),
            "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        ],
        cwd=tmp_path,
        env={**os.environ, **private},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    try:
        deadline = time.monotonic() + 120
        while not (info := "".join(f.read_text() for f in tmp_path.glob(".*/jpserver-*.json"))):
            assert server.poll() is None and time.monotonic() < deadline
            time.sleep(0.2)
        time.sleep(0.5)
        address = json.loads(info)
        yield lambda name: f"{address['url']}lab/tree/{name}?token={address['token']}"
    finally:
        server.terminate()
        server.wait(60)


def test_moving_the_slider_changes_the_picture(lab, tmp_path):
    notebook = nbformat.read(runner.experiments()[0], 4)
    for cell in notebook.cells:
        if "parameters" in cell.metadata.get("tags", []):
            cell.source += "\nn = 2000"
    notebook.cells.append(nbformat.v4.new_code_cell("sl.simulate(model, 1e12, max_events=10**15)"))
    nbformat.write(notebook, tmp_path / "chapter.ipynb")

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        page = browser.new_page(viewport={"width": 1400, "height": 1000})
        page.set_default_timeout(120_000)
        expect.set_options(timeout=120_000)
        page.goto(lab("chapter.ipynb"))
        page.get_by_text("| Idle").wait_for()
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.locator('.lm-Menu [data-command="runmenu:run-all"]').click()
        handle = page.locator(".noUi-handle")
        handle.wait_for(state="attached")

        # The last cell would run for days: the stop button must end it.
        time.sleep(2)
        page.locator('jp-button[data-command="notebook:interrupt-kernel"]').click()
        expect(page.get_by_text("KeyboardInterrupt").first).to_be_attached()

        picture = page.locator("img.widget-image")
        picture.scroll_into_view_if_needed()
        before = picture.screenshot()
        handle.focus()
        page.keyboard.press("ArrowLeft")
        expect(page.get_by_text("Lie, h = 1: mean-square error")).to_be_visible()
        assert picture.screenshot() != before
        page.screenshot(path=tmp_path / "lab.png")
        browser.close()
