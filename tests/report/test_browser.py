"""The report in headless Chromium, with a made-up density whose every feature is known."""

import io
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from PIL import Image

from cssi_dask.report.page import Page, SeedCard, render

HTML = '<img src=x onerror="alert(1)"></script></title>&amp;'
_FLAGS = (
    "--disable-gpu --disable-quic --disable-background-networking --disable-component-update --disable-sync"
)


def towers():
    """A tall tower at +x, +y, and a low, faint one at -x, +y. Nothing stands at -y."""
    z, y, x = np.arange(21) * 2.0, np.arange(-20, 21) * 5.0, np.arange(-20, 21) * 5.0
    density = xr.DataArray(np.zeros((21, 41, 41)), {"z": z, "y": y, "x": x})
    density.loc[:30, 20:80, 20:80] = 7e5
    density.loc[:10, 30:70, -70:-30] = 0.8 * 7e5
    return density


def made_up(**changes):
    return replace(
        Page("towers", True, "Trust it.", [], [], [], {}, towers(), [], [], [], "", {}, ""), **changes
    )


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not found:
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=found, args=_FLAGS.split())


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a page, and fails the test if it logs, throws, opens a dialog or asks for anything."""
    tab, trouble = browser.new_page(viewport={"width": 1280, "height": 900}), []
    path = tmp_path / "report.html"
    tab.on("console", lambda message: trouble.append(message.text))
    tab.on("pageerror", lambda error: trouble.append(error))
    tab.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    tab.on("request", lambda request: request.url == path.as_uri() or trouble.append(request.url))

    def opened(html):
        path.write_text(html, encoding="utf-8")
        tab.goto(path.as_uri())
        return tab

    yield opened
    tab.close()
    assert trouble == []


def pixels(tab, name):
    return np.asarray(Image.open(io.BytesIO(tab.locator(f"#view-{name}").screenshot())).convert("RGB"), int)


def quadrants(marked):
    """The share of the marked pixels in the top left, top right, bottom left and bottom right."""
    halves = (np.array_split(half, 2, axis=1) for half in np.array_split(marked, 2))
    return np.array([part.sum() for half in halves for part in half]) / marked.sum()


def coloured(image):
    return np.ptp(image, axis=2) > 40


def test_a_real_report_loads_with_every_picture(visit, finished):
    tab = visit((finished / "report.html").read_text(encoding="utf-8"))
    widths = tab.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 9  # Seven figures and two seeds.
    assert tab.get_attribute("#verdict", "class") == "trusted"
    assert not any(words in tab.inner_text("body") for words in ("left out", "no estimate"))
    assert min(widths) > 0
    for name in ("surface", "z", "height"):
        assert coloured(pixels(tab, name)).mean() > 0.03
    assert tab.locator("#view-surface").bounding_box()["y"] < 500


def test_a_doubted_result_from_a_file_named_in_html(visit, flawed):
    tab = visit((flawed / "report.html").read_text(encoding="utf-8"))
    assert tab.get_attribute("#verdict", "class") == "doubted"
    assert tab.inner_text("#verdict h2").startswith("Do not trust")
    assert "There is no estimate" in tab.inner_text("body")
    assert tab.inner_text("h1") == flawed.name
    assert f"{flawed.name}.npy" in tab.inner_text("pre")
    assert tab.locator("img[src=x]").count() == 0


def test_blind_heights_are_marked(visit):
    tab = visit(render(made_up(blind_heights_nm=[(9, 11)])))
    assert tab.get_attribute("#verdict", "class") == "partly"
    edge = pixels(tab, "y")[22:-38, 48]
    rows = np.flatnonzero(edge[:, 0] - edge[:, 1] > 100)
    assert 41 - 42 * (rows.mean() + 0.5) / len(edge) == pytest.approx(10, abs=1)
    for layer, blind in (("5", True), ("8", False)):
        tab.fill("#slice-z", layer)
        assert ("blind" in tab.inner_text("#probe")) == blind


def test_maps_and_surface_have_the_right_hand(visit):
    tab = visit(render(made_up()))
    tab.click("#from-above")
    for name, inside in (("surface", np.s_[:, :]), ("height", np.s_[22:-38, 52:-58])):
        assert quadrants(coloured(pixels(tab, name)[inside])) == pytest.approx([0.32, 0.68, 0, 0], abs=0.05)


def test_sliders_and_clicks_move_the_slices(visit):
    tab = visit(render(made_up()))

    def lit(name):
        return pixels(tab, name)[23:-40, 53:-59, 0] > 200

    tab.fill("#slice-z", "2")
    assert tab.inner_text("#slice-z-value") == "4.0 nm"
    assert quadrants(lit("z")) == pytest.approx([0.32, 0.68, 0, 0], abs=0.05)
    tab.fill("#slice-z", "10")
    assert quadrants(lit("z")) == pytest.approx([0, 1, 0, 0], abs=0.01)
    for name, empty, full in (("y", "5", "30"), ("x", "20", "30")):
        tab.fill(f"#slice-{name}", empty)
        assert lit(name).mean() < 0.01
        tab.fill(f"#slice-{name}", full)
        assert lit(name).mean() > 0.1

    side = tab.locator("#view-height").bounding_box()["width"] - 110
    tab.click("#view-height", position={"x": 52 + side * 10.5 / 41, "y": 22 + side * 10.5 / 41})
    assert (tab.inner_text("#slice-x-value"), tab.inner_text("#slice-y-value")) == (
        "\u221250.0 nm",
        "50.0 nm",
    )
    assert "top at 10.8 nm" in tab.inner_text("#probe")  # Where 0.8 falls through 0.5 on its way to 12 nm.


def test_the_surface_turns_and_follows_its_level(visit):
    tab = visit(render(made_up()))
    home = coloured(pixels(tab, "surface"))
    box = tab.locator("#view-surface").bounding_box()
    tab.mouse.move(box["x"] + 100, box["y"] + 100)
    tab.mouse.down()
    tab.mouse.move(box["x"] + 300, box["y"] + 100)
    tab.mouse.up()
    assert (coloured(pixels(tab, "surface")) != home).mean() > 0.03
    tab.click("#reset-view")
    assert np.array_equal(coloured(pixels(tab, "surface")), home)
    tab.press("#view-surface", "ArrowLeft")
    assert (coloured(pixels(tab, "surface")) != home).mean() > 0.003

    tab.click("#from-above")
    tab.fill("#level", "90")
    assert quadrants(coloured(pixels(tab, "surface"))) == pytest.approx([0, 1, 0, 0], abs=0.01)
    tab.fill("#level", "150")
    assert not coloured(pixels(tab, "surface")).any()


def test_html_in_any_text_shows_as_text(visit):
    seeds = [SeedCard(0, "failed", "failed", {}, HTML, None)]
    texts = dict.fromkeys(["title", "headline", "job"], HTML)
    lists = {name: [HTML] for name in ("findings", "advice", "warnings")}
    tab = visit(render(made_up(**texts, **lists, seeds=seeds, tables={"Result": {"folder": HTML}})))
    assert tab.inner_text("body").count(HTML) == 8
    assert tab.title().startswith(HTML)
    assert tab.locator("img").count() == 0


@pytest.mark.parametrize("density", [0 * towers(), -towers(), towers()[:2], towers()[:, ::20, ::20]])
def test_odd_densities_still_draw_on_a_narrow_screen(visit, density):
    tab = visit(render(made_up(density=density)))
    tab.set_viewport_size({"width": 360, "height": 700})
    assert "NaN" not in tab.inner_text(".viewer")
    assert tab.inner_text("#slice-z-value").endswith(" nm")
