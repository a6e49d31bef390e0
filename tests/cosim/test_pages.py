"""The reports in a real browser, and the same odd names in spreadsheets and plots."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import Error, sync_playwright

import cosim
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
ODD, FORMULA = "<b>&=1", "=1+2"
PAGES = ["a/report.html", "sweep/report.html", "comparison.html", "impact/report.html"]
PLOTS = "[...document.querySelectorAll('[id^=figure-]')]"
CUT_OFF = """[...document.querySelectorAll('section table, section svg text')].filter(each => {
    const box = each.getBoundingClientRect(), page = document.body.getBoundingClientRect();
    return box.width && (box.left < page.left - 1 || box.right > page.right + 1);
}).map(each => each.textContent)"""


@pytest.fixture(scope="module")
def folder(saved, tmp_path_factory):
    lines = [{"from": "s", "to": bus, "r_ohm": 1, "x_ohm": 2} for bus in (ODD, FORMULA)]
    loads = [{"bus": bus, "kw": 900, "kvar": 300} for bus in (ODD, FORMULA)]
    table = {"format": 1, "single_phase": True, "source": {"bus": "s", "kv": 12.47}}
    feeder = saved(table | {"lines": lines, "loads": loads})
    case = scenario(feeder, {"buses": [ODD], "kva": 2000, "step": 0.5}, duration=60)
    path = tmp_path_factory.mktemp("pages")
    run(case, path / "a")
    run(cosim.load_scenario(case, {"inverters.delay": 2}), path / "b", report=False)
    cosim.compare([path / "a", path / "b"], path / "comparison.html")
    vary = {"inverters.buses": [ODD, FORMULA], "inverters.delay": [0, 1, 4]}
    cosim.sweep(case, vary, changes={"inverters.jitter": 0.3}, seeds=2, jobs=1, out=path / "sweep")
    plant = {"name": "candidate", "buses": [ODD, FORMULA], "kw": 900, "kva": 2000, "rule": "none"}
    cosim.hosting(scenario(feeder, plant), path / "hosting", jobs=1)
    cosim.hosting(scenario(feeder, plant), path / "placements", placements=2, jobs=1)
    plant |= {"rule": "volt_var", "profile": {"values": [0.2, 1, 0.5], "step": 100}}
    variants = {ODD: {"inverters.kw": 400}, FORMULA: {"inverters.rule": "none"}}
    cosim.impact(scenario(feeder, plant, duration=200), path / "impact", variants=variants, jobs=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cosim.studies.tuning.tune.RESPONSE_TIMES_S", (2.0, 10.0))
        cosim.tune(scenario(feeder, plant, duration=200), path / "tuned", jobs=1)
    return path


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    with sync_playwright() as playwright:
        try:
            yield playwright.chromium.launch(executable_path=next(found, None))
        except Error:
            if os.environ.get("COSIM_NEEDS_BROWSER"):
                raise
            pytest.skip("there is no Chromium")


@pytest.mark.parametrize("name", PAGES)
def test_a_page_draws_offline_and_shows_names_as_typed(browser, folder, name):
    page, trouble = browser.new_page(offline=True), []
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on("request", lambda sent: sent.url.startswith("http") and trouble.append(sent.url))
    page.goto((folder / name).as_uri())
    for fold in page.locator("summary").all():
        fold.click()
    page.wait_for_function(f"{PLOTS}.every(f => f.querySelector('svg'))")
    assert page.locator("[id^=figure-]").count() >= 3
    shown = "h2" if name == "comparison.html" else "svg text"
    assert any(ODD in text for text in page.locator(shown).all_text_contents())
    assert not page.locator("body b").count()
    assert not trouble


@pytest.mark.parametrize("name", ["hosting", "placements", "tuned"])
def test_a_search_has_a_page_that_draws_on_a_phone(browser, folder, name):
    page, trouble = browser.new_page(offline=True, viewport={"width": 390, "height": 800}), []
    page.on("pageerror", trouble.append)
    page.goto((folder / name / "report.html").as_uri())
    page.wait_for_function(f"{PLOTS}.length && {PLOTS}.every(f => f.querySelector('svg'))")
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert not trouble and not page.locator("body b").count()
    assert name != "hosting" or ODD in page.locator("td").all_text_contents()


@pytest.mark.parametrize("name", PAGES)
def test_a_page_fits_a_phone_and_a_sheet_of_paper(browser, folder, name):
    page = browser.new_page(viewport={"width": 390, "height": 800}, has_touch=True, is_mobile=True)
    page.goto((folder / name).as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert page.evaluate(CUT_OFF) == []
    assert not any(page.evaluate(f"{PLOTS}.map(f => f.layout?.dragmode)"))
    assert page.evaluate(f"{PLOTS}[0].layout.dragmode") is False

    page = browser.new_page(viewport={"width": 1400, "height": 800})
    page.goto((folder / name).as_uri())
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.evaluate("document.body.clientWidth") < 680  # 180 mm
    assert page.evaluate(CUT_OFF) == []


def test_a_sweeps_menu_maps_the_figure_that_is_chosen(browser, folder):
    page = browser.new_page()
    page.goto((folder / "sweep/report.html").as_uri())
    section = page.locator("section", has=page.get_by_role("heading", name="Figures"))
    section.get_by_label("Figure").select_option("Losses (kWh)")
    (shown,) = section.locator("[id^=figure-]").evaluate("plot => plot.data.map(each => each.z)")
    runs = pd.read_csv(folder / "sweep/runs.csv")
    losses = runs.groupby(["inverters.delay", "inverters.buses"], sort=False)["losses_kwh"].median()
    np.testing.assert_allclose(shown, losses.unstack()[runs["inverters.buses"].unique()], 1e-6)


def test_a_comparison_lists_only_what_differs(folder):
    table = cosim.compare({name: folder / name for name in "ab"})
    assert table.loc[:"verdict"].index.tolist() == ["inverters.1.delay", "verdict"]
    assert table.loc["losses_kwh", "b"] == cosim.load_result(folder / "b").summary["losses_kwh"]


def test_spreadsheets_hold_the_trace_and_no_formula(folder, monkeypatch):
    monkeypatch.setattr("cosim.recording.folders.export._VALUES_AT_ONCE", 50)
    result = cosim.load_result(folder / "a")
    result.export(folder / "csv")
    table = pd.read_csv(folder / "csv/voltage.csv", index_col=0, dtype=str).map(float)
    assert set(table.columns) == {"s.1", f"{ODD}.1", f"'{FORMULA}.1"}
    np.testing.assert_array_equal(table, result.trace["voltage"])
    assert set(pd.read_csv(folder / "sweep/runs.csv")["inverters.buses"]) == {ODD, f"'{FORMULA}"}
    with pytest.raises(cosim.InputError, match="already holds"):
        result.export(folder / "csv")


def test_a_result_shows_itself(folder):
    result = cosim.load_result(folder / "a")
    (line,) = result.plot("q_kvar").lines
    np.testing.assert_array_equal(line.get_ydata(), result.trace["q_kvar"][:, 0])
    assert "<table" in result._repr_html_()
    assert f"{ODD}.1" in [text.get_text() for text in result.plot().get_legend().get_texts()]
