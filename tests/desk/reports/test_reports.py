import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest
from support import TORQUE, stateful, write_table
from support.serving import SIGNALS, waves

import edgevs
from edgevs.reports.thinning import telling_ticks
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.replay.traces import Trace

SCRIPT, FORMULA = "</script><script>document.title='ran'</script>", "=1+1"


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def show(browser):
    page, troubles = browser.new_page(offline=True), []
    page.set_default_timeout(180_000)  # a busy machine is no failure
    page.on("console", lambda message: message.type == "error" and troubles.append(message.text))
    page.on("pageerror", troubles.append)
    page.on("request", lambda request: request.url.startswith(("file:", "data:")) or troubles.append(request.url))
    yield lambda path: (page.goto(path.as_uri()), page)[1]
    page.close()
    assert not troubles


def test_a_plot_zooms_by_dragging_and_by_its_worst_moments_and_fits_a_phone(car, bundle, show, tmp_path):
    edgevs.write_report(edgevs.replay([car / "new.log", car / "logs/drive1.log"], bundle), tmp_path / "r.html")
    page = show(tmp_path / "r.html")
    assert "Not a fair test" in page.inner_text(".notice") and page.locator(".plot .scatterlayer").count() == 3

    def span():
        low, high = page.evaluate("document.getElementById('plot0').layout.xaxis.range")
        return high - low

    page.locator("#plot0").scroll_into_view_if_needed()
    whole, box = span(), page.locator("#plot0").bounding_box()
    page.mouse.move(box["x"] + 300, box["y"] + 150)
    page.mouse.down()
    page.mouse.move(box["x"] + 600, box["y"] + 150, steps=5)
    page.mouse.up()
    assert 0.1 * whole < span() < 0.5 * whole
    page.click("button[data-plot='0']")
    assert span() == pytest.approx(20)
    page.set_viewport_size({"width": 380, "height": 800})
    assert show(tmp_path / "r.html").evaluate("document.documentElement.scrollWidth") <= 380


def test_the_report_says_when_and_why_a_status_was_not_ok(show, tmp_path):
    hostile, file = "<a href='x'>b</a>", "20250621_michigan_dynamic_endurance_14_00.csv"
    path = stateful.write(tmp_path / "bundle", SIGNALS | {hostile: Signal(hostile)}, {"y": ["a", hostile, "c"]})
    a, b, c = waves(600).T
    b[200:305], a[400:420], c[500:510] = np.nan, 9, 2
    table = write_table(tmp_path / file, time=np.arange(600) / 10, a=a, c=c, y=c, **{hostile: b})
    result = edgevs.replay(table, path)
    result.drives[0].rejected["Inverter"] = {"counter": 200}
    edgevs.write_report(result, tmp_path / "r.html")
    page = show(tmp_path / "r.html")
    assert "dropped 200 frames whose alive counter stood still: Inverter" in page.inner_text(".dropped")

    def rows(selector):
        return [row.split("\t") for row in page.locator(f"{selector} tr").all_inner_texts()[1:]]

    assert [row[:3] for row in rows(".culprits")] == [
        [hostile, "missing, overdue", "10.2 s"],
        ["a", "out of range", "2 s"],
    ]
    assert [row[1:5] for row in rows(".episodes")[:3]] == [
        ["degraded", f"{hostile} is missing", "10 s", "20.5"],
        ["out_of_range", "a is out of range", "2 s", "40.0"],
        ["out_of_range", "the inputs together are unlike any in training", "1 s", "50.0"],
    ]
    page.locator("#plot0").scroll_into_view_if_needed()
    mark = max((bar.bounding_box() for bar in page.locator("#plot0 .barlayer .point").all()), key=lambda b: b["width"])
    page.mouse.move(mark["x"] + mark["width"] / 2, mark["y"] + mark["height"] / 2)
    page.wait_for_selector("#plot0 .hoverlayer text")
    assert f"{hostile} is missing" in page.text_content("#plot0 .hoverlayer") and not page.locator("#plot0 a").count()
    page.click(".episodes button")
    assert page.evaluate("document.getElementById('plot0').layout.xaxis.range") == pytest.approx([10.5, 40.5])

    page.set_viewport_size({"width": 380, "height": 800})
    lines_of_each_word = """cell => [...cell.childNodes].filter(node => node.nodeType === Node.TEXT_NODE).map(node => {
        const range = document.createRange();
        range.selectNode(node);
        return range.getClientRects().length;
    })"""
    assert page.locator(".errors .name", has_text=file).evaluate(lines_of_each_word) == [1] * 6


def test_hostile_names_stay_text_in_reports_tables_and_file_names(show, tmp_path):
    wave = np.sin(np.arange(600) / 9)
    table = write_table(tmp_path / "<b>.csv", **{SCRIPT: wave, FORMULA: wave**2, "../[/red]<img src=x>": wave + 1})
    edgevs.train(table, sensors=[SCRIPT, FORMULA], steps=10, out=tmp_path / "m")
    edgevs.export(tmp_path / "m", out=tmp_path / "b")
    edgevs.write_report(edgevs.replay(table, tmp_path / "b", out=tmp_path / "r.csv"), tmp_path / "replay.html")
    edgevs.explain(tmp_path / "m", report=tmp_path / "model.html")
    for name in ("replay.html", "model.html"):
        page = show(tmp_path / name)
        assert SCRIPT in page.inner_text("#verdicts") and FORMULA in page.inner_text("#verdicts")
        assert page.title() != "ran" and not page.locator("main img").count()
    assert next(csv.reader((tmp_path / "r.csv").open()))[5:7] == ["'=1+1", "'=1+1:low"]
    assert len(list((tmp_path / "b").glob("*.onnx"))) == 2


def test_ten_hours_of_sixteen_sensors_stay_under_ten_megabytes_and_keep_their_peaks(car, bundle, tmp_path):
    short, random = edgevs.replay(car / "new.log", bundle), np.random.default_rng(0)
    value, truth = random.normal(size=(2, 360_000))
    truth[123_457], value[200_003], value[::7] = 99, -99, np.nan
    trace = Trace(value, value - 1, value + 1, 4 * np.isnan(value).astype(np.uint8), truth, value)
    assert {123_457, 200_003} <= set(telling_ticks(trace, 2000)) and len(telling_ticks(trace, 2000)) <= 2002
    names, manifest = [f"s{n}" for n in range(16)], short._bundle.manifest
    manifest.sensors.update(dict.fromkeys(names, manifest.sensors[TORQUE]))
    drive = replace(short.drives[0], times=np.arange(360_000) / 10, traces=dict.fromkeys(names, trace))
    edgevs.write_report(
        replace(short, drives=[drive], scores=dict.fromkeys(names, short.scores[TORQUE])), tmp_path / "r.html"
    )
    assert (tmp_path / "r.html").stat().st_size < 10e6
