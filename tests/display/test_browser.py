"""A report, and a notebook in a real JupyterLab on loopback, in a real browser."""

import json
import os
import shutil
import subprocess
import sys
import time

import nbformat
import pytest
from playwright.sync_api import expect, sync_playwright

from splitlib.commands.study import report
from splitlib.commands.study.case import Case

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]

CELLS = [
    """import splitlib as sl
model = sl.models.birth_death()
sl.widgets.explore(model, 10, sl.Lie(["birth"]), h=[2, 1, 0.5], n=200, seed=1)""",
    """from splitlib.display.paper import fronts
cell = sl.Model({"I": 9}, {}, {"removal": ("I ->", "I")})
grid = sl.spatial(cell, sl.Space.grid((6, 6)), diffusion={"I": 1})
fronts.explore_fronts(grid, 2, h=[1, 0.5], seed=1)""",
    'print("started", "running")\nsl.simulate(model, 1e12, max_events=10**15)',
]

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


def enter(page, label, text):
    page.get_by_label(label, exact=True).first.fill(text)
    page.keyboard.press("Enter")


@pytest.mark.slow
def test_the_controls_change_the_picture(lab, tmp_path):
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)))
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    nbformat.write(notebook, tmp_path / "explorers.ipynb")

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        page = browser.new_page(viewport={"width": 1400, "height": 1700})
        page.set_default_timeout(120_000)
        expect.set_options(timeout=120_000)
        page.goto(lab("explorers.ipynb"))
        page.get_by_text("| Idle").wait_for()
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.locator('.lm-Menu [data-command="runmenu:run-all"]').click()

        # The last cell would run for days: the stop button must end it.
        page.get_by_text("started running").wait_for(state="attached")
        time.sleep(1)
        page.locator('jp-button[data-command="notebook:interrupt-kernel"]').click()
        expect(page.get_by_text("KeyboardInterrupt").first).to_be_attached()

        picture, handles = page.locator("img.widget-image").first, page.locator(".noUi-handle")
        before = picture.get_attribute("src")
        handles.first.press("ArrowLeft")
        expect(page.get_by_text("Lie, h = 1: mean-square error")).to_be_visible()
        expect(picture).not_to_have_attribute("src", before)
        page.get_by_label("scheme").select_option("Strang")
        expect(page.get_by_text("Strang, h = 1: mean-square error")).to_be_visible()
        page.get_by_title("double mu").click()
        expect(page.get_by_label("mu", exact=True)).to_have_value("0.1")
        handles.last.press("ArrowLeft")
        expect(page.get_by_text("h = 1, t = 1.875: the rms difference")).to_be_visible()

        # What cannot be used is answered, and the answer goes once the value is mended.
        expect(page.get_by_label("species")).to_have_count(0)
        complaint = page.get_by_text("mu was not changed: '-1' is negative")
        enter(page, "mu", "-1")
        expect(complaint).to_be_visible()
        expect(page.get_by_label("mu", exact=True)).to_have_value("0.1")
        enter(page, "mu", "0.1")
        expect(complaint).to_have_count(0)
        enter(page, "seed", "one")
        expect(page.get_by_text("Not redrawn: seed must be")).to_be_visible()
        expect(picture).to_have_css("opacity", "0.35")
        page.screenshot(path=tmp_path / "dimmed.png")
        enter(page, "seed", "1")
        expect(page.get_by_text("Not redrawn")).to_have_count(0)

        # A rate that would take hours: the explorer shows that it is busy, and cuts the run short.
        enter(page, "k", "1e9")
        page.get_by_text("Computing…").wait_for()
        expect(page.get_by_text("To save time, the paths stop at")).to_be_visible()
        expect(picture).to_have_css("opacity", "1")
        page.screenshot(path=tmp_path / "lab.png")
        still = page.locator(".splitlib-still img").first
        expect(still).to_be_hidden()

        # Saved, and opened again with a new kernel, it shows its picture and no error.
        page.locator('jp-button[data-command="docmanager:save"]').click()
        deadline = time.monotonic() + 60
        while "splitlib-still" not in (saved := (tmp_path / "explorers.ipynb").read_text()):
            assert time.monotonic() < deadline
            page.wait_for_timeout(200)
        (tmp_path / "reopened.ipynb").write_text(saved)
        page = browser.new_page(viewport={"width": 1400, "height": 1700})
        page.goto(lab("reopened.ipynb") + "&reset")
        page.get_by_text("model not found").first.wait_for(state="attached")
        expect(page.locator(".splitlib-still img").first).to_be_visible()
        assert not any(x.is_visible() for x in page.get_by_text("model not found").all())
        page.screenshot(path=tmp_path / "reopened.png")
        expect(page.locator(".jp-OutputArea img:visible")).to_have_count(2)

        # A changed file has lost its signature, and is not trusted.
        (tmp_path / "foreign.ipynb").write_text(saved.replace("started", "begun"))
        page = browser.new_page(viewport={"width": 1400, "height": 1700})
        page.goto(lab("foreign.ipynb") + "&reset")
        expect(page.locator(".jp-OutputArea img")).to_have_count(4)
        expect(page.locator(".jp-RenderedImage img:visible")).to_have_count(2)
        expect(page.locator(".jp-OutputArea img:visible")).to_have_count(2)
        page.screenshot(path=tmp_path / "foreign.png")
        browser.close()


def test_a_report_with_long_names_fits_a_laptop_and_shows_whole_formulas(tmp_path):
    a, b, k = (f"{x}_in_the_counties_that_neighbour_an_airport" for x in "ABk")
    text = f"from_{a}: {a} => {b}; 2 * ({k} * {a} * {a}); {b} => ; {b}; {a} = 5; {b} = 0; {k} = 1"
    (tmp_path / "m.ant").write_text(text)
    table = Case(tmp_path / "m.ant", 1, seed=1, distinct_reactants=False).reactions()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        page = browser.new_page(viewport={"width": 1024, "height": 768})
        page.set_content(report._PAGE.format(title="", body=table._repr_html_()))
        boxes = page.locator("html, div").all()
        assert all(box.evaluate("x => x.scrollWidth <= x.clientWidth") for box in boxes)
        dot, factor = (x.bounding_box() for x in page.locator("math").nth(1).locator("> *").all())
        assert dot["x"] + dot["width"] <= factor["x"]
        browser.close()
