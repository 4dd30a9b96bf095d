import csv
import shutil
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pytest
from support import TORQUE, reseal, stateful, write_table
from support.serving import INPUTS, SIGNALS, waves

import edgevs
from edgevs.reports.thinning import telling_ticks
from edgevs_runtime.bundle.visited import measure_visited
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
    names, manifest, read = [f"s{n}" for n in range(16)], short._bundle.manifest, short.drives[0]._read
    manifest.sensors.update(dict.fromkeys(names, manifest.sensors[TORQUE]))
    ticks, traces, scores = np.arange(360_000), dict.fromkeys(names, trace), dict.fromkeys(names, short.scores[TORQUE])
    rows = ticks % len(read.recorded)
    recorded = replace(read.recorded, ticks=ticks, values=read.recorded.values[rows], ages=read.recorded.ages[rows])
    read = replace(read, recorded=recorded, seconds=ticks / 10)
    drive = replace(short.drives[0], times=ticks / 10, scores=scores, _judged=traces, _read=read)
    verdicts = dict.fromkeys(names, short.verdicts[TORQUE])
    edgevs.write_report(replace(short, drives=[drive], scores=scores, verdicts=verdicts), tmp_path / "r.html")
    assert (tmp_path / "r.html").stat().st_size < 10e6


def test_the_report_shows_where_a_requirement_fails_and_which_inputs_tell_why(show, tmp_path):
    """The estimate is off where `b` and `c` are both high, which training never saw."""
    path, other = (stateful.write(tmp_path / name, SIGNALS, {"y": INPUTS}, seed=len(name)) for name in ("b", "old"))
    inputs = np.random.default_rng(0).uniform(-1, 1, (300, 3)).repeat(5, axis=0)
    is_unknown = (inputs[:, 1] > 0.5) & (inputs[:, 2] > 0.5)
    windows = np.ones((1500, 3, stateful.WINDOW.features)) * inputs[..., None]
    windows[..., -1] = 1
    visited = asdict(measure_visited(INPUTS, windows[~is_unknown], stateful.WINDOW))
    reseal(path / "manifest.json", lambda manifest: manifest["sensors"]["y"].update(visited=visited))
    table = pd.DataFrame(inputs, columns=INPUTS).assign(time=np.arange(1500) / 10)
    table["y"] = edgevs.replay(table, path).drives[0].traces["y"].value - 0.4 * is_unknown
    result = edgevs.replay(table, path, limits=["within=0.1@99%", "rmse=0.01"], against_bundle=other)
    edgevs.write_report(result, tmp_path / "r.html")
    page = show(tmp_path / "r.html")
    assert "Fails 2 of 2 requirements" in page.inner_text("#verdicts") and "rmse is" in page.inner_text(".broken")
    assert "The margin is -0.3" in page.inner_text("#requirements") and "better" in page.inner_text("#comparison")
    assert "Across: b. Up: c." in page.inner_text("#sensor0") and page.locator(".profiles figure").count() == 3
    assert page.locator(".error-map .untrained", has_text="0.4").count() >= 4

    page.click("#requirements button")
    ranges = [page.evaluate(f"document.getElementById('{plot}').layout.xaxis.range") for plot in ("plot0", "below0")]
    assert ranges[0] == ranges[1] and ranges[0][0] == pytest.approx(result.requirements[0].moments[0].start - 10)
    drawn = page.evaluate("document.getElementById('below0').data.slice(1).map(curve => [curve.name, curve.y])")
    assert [name for name, _ in drawn] == ["error", *INPUTS]
    assert np.allclose(np.transpose([y for _, y in drawn]), np.c_[0.4 * is_unknown, inputs], atol=1e-4)


def test_a_class_sensor_is_shown_by_its_names_and_its_whole_matrix_fits_a_phone(show, tmp_path):
    names = ["Limp home (reduced torque)", "Charging_with_preconditioning", "1st", "2nd", "3rd", "4th", "<b>", "6th"]
    classes = {"values": [*np.linspace(-0.5, 0.5, 8).tolist(), 1.5], "names": [*names, "Towing"]}
    path = stateful.write(tmp_path / "bundle", SIGNALS, {"y": INPUTS}, memory=None)
    reseal(path / "manifest.json", lambda manifest: manifest["sensors"]["y"].update(classes=classes))
    table = pd.DataFrame(waves(800), columns=INPUTS)
    table = table.assign(time=table.index / 10, y=np.repeat(classes["values"][:8], 100))
    result = edgevs.replay(table, path)
    edgevs.write_report(result, tmp_path / "r.html")
    page = show(tmp_path / "r.html")
    assert [text.strip() for text in page.locator(".confusion tr th:first-child").all_inner_texts()[1:]] == names
    first_row = page.locator(".confusion tr").nth(1).locator("td").all_inner_texts()
    assert [int(text.strip() or 0) for text in first_row] == result.confusion["y"].counts[0][:8]
    assert "never estimated here: Towing" in page.inner_text("#sensor0")
    assert "<b>" in page.locator("#plot0 .ytick").all_text_contents()
    page.set_viewport_size({"width": 380, "height": 800})
    assert page.locator(".confusion").evaluate("table => table.offsetWidth <= table.parentElement.clientWidth")
