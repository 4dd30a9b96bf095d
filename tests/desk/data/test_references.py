"""A sensor on a second recorder, and a model from tables on the bus, beside the same sensor from the logs."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from support import TORQUE, as_list, cli, reseal, without_ids

import edgevs
from edgevs.data.corpus import open_corpus
from edgevs.simulator import bus
from edgevs.simulator import car as simulated
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.python_can import import_can

FLANGE = "Flange Torque [Nm]"
QUICKLY = {"steps": 250, "max_inputs": 5}
DRIVES = {"drive1": (1, 150), "drive2": (2, 150), "drive3": (3, 150), "drive4": (4, 150), "new": (14, 60)}


def log_of(car, name):
    return car / ("" if name == "new" else "logs") / f"{name}.log"


def flange(name, offset, ppm=200):
    """The other recorder: its clock in milliseconds under an odd name, the shaft's torque, and its speed in rad/s."""
    seed, seconds = DRIVES[name]
    quantities, random = simulated.drive(seed, seconds), np.random.default_rng(seed)
    elapsed = np.arange(len(quantities["torque"])) * simulated.STEP
    clock = bus.START / 1e6 + seed * 86_400 + offset + elapsed * (1 + ppm / 1e6)
    noise = random.normal(size=(2, len(elapsed)))
    speed = quantities["rpm"] * np.pi / 30 + 0.3 * noise[1]
    return pd.DataFrame({"x": clock * 1000, FLANGE: quantities["torque"] + noise[0], "n [rad/s]": speed})


@pytest.fixture(scope="module")
def bench(car, tmp_path_factory):
    """Logs without the torque in logs/ and new/, their references in flange/, and all signals in tables/."""
    folder = tmp_path_factory.mktemp("bench")
    units = {signal.name: signal.unit.replace("degC", "°C") for signal in edgevs.inspect([], car / "car.dbc").signals}
    for part in ("logs", "new", "flange", "tables"):
        (folder / part).mkdir()
    for name, (seed, _) in DRIVES.items():
        without_ids(log_of(car, name), folder / ("new" if name == "new" else "logs") / f"{name}.log", "0B0")
        flange(name, offset=3.7 * seed - 9).to_csv(folder / "flange" / f"{name}.csv", index=False)
        path = folder / ("" if name == "new" else "tables") / f"{name}.csv"
        edgevs.decode(log_of(car, name), car / "car.dbc", out=path)
        table = pd.read_csv(path).filter(regex=r"^(?!.*\.(Counter|Checksum))")
        names = {column: f"{column.split('.')[1].lower()} [{units[column]}]" for column in table.columns[1:]}
        table.rename(columns=names).to_csv(path, index=False)
    return folder


@pytest.fixture(scope="module")
def error_from_logs(car, bench):
    edgevs.train(car / "logs", car / "car.dbc", sensors=[TORQUE], out=bench / "from-logs", **QUICKLY)
    edgevs.export(bench / "from-logs", out=bench / "logs-bundle")
    return edgevs.replay(car / "new.log", bench / "logs-bundle").scores[TORQUE].rmse


@pytest.fixture(scope="module")
def from_tables(bench):
    edgevs.train(bench / "tables", sensors=["Torque"], out=bench / "from-tables", **QUICKLY)
    return bench / "from-tables"


def corpus_of(car, files, reference, **options):
    return open_corpus(files, car / "car.dbc", None, [], False, reference=reference, **options)


def write(path, name, offset=0.0, ppm=0):
    path.parent.mkdir(exist_ok=True)
    flange(name, offset, ppm).rename(columns={"x": "time [ms]"}).to_csv(path, index=False)
    return path


def test_a_sensor_trains_from_a_reference_on_its_own_clock_nearly_as_well_as_from_the_logs(car, bench, error_from_logs):
    options = {"reference": bench / "flange", "sync": {"n": "MotorSpeed"}, "time": "x=ms", **QUICKLY}
    found = edgevs.train(bench / "logs", car / "car.dbc", sensors=["flange torque"], out=bench / "m", **options)
    assert all(signal.message for signal in found.sensors[FLANGE].inputs)
    edgevs.export(bench / "m", out=bench / "b")
    # The bundle remembers the clock's column and what to match it by.
    done = cli("replay", bench / "new", "--reference", bench / "flange", "--bundle", bench / "b", "--json")
    result = json.loads(done.stdout)
    assert result["sensors"][FLANGE]["rmse"] < 1.4 * error_from_logs
    assert result["drives"][0]["references"][0]["offset"] == pytest.approx(3.7 * 14 - 9, abs=0.05)
    assert re.search(r"its clock is 42\.\d+ s ahead of .* sure to ±\d+ ms", done.stderr)
    with pytest.raises(EdgevsError, match=r"does not match Inverter\.MotorSpeed"):
        edgevs.replay(bench / "new", bench / "b", reference=bench / "flange/drive2.csv")


def test_a_reference_gives_the_truth_of_a_sensor_that_has_left_the_bus(bench, tmp_path, error_from_logs, caplog):
    table = pd.read_csv(write(tmp_path / "any.csv", "new", offset=0.015))
    table.rename(columns={FLANGE: "Torque [Nm]"}).to_csv(tmp_path / "any.csv", index=False)
    result = edgevs.replay(bench / "new", bench / "logs-bundle", reference=tmp_path / "any.csv")
    assert result.scores[TORQUE].rmse < 1.5 * error_from_logs and "taken to have the clocks" in caplog.text
    table.rename(columns={FLANGE: "Torque [lbft]"}).to_csv(tmp_path / "any.csv", index=False)
    with pytest.raises(EdgevsError, match="is in lbft"):
        edgevs.replay(bench / "new", bench / "logs-bundle", reference=tmp_path / "any.csv")


def test_references_find_their_drives_by_time_and_keep_their_values(car, bench, tmp_path, caplog):
    write(tmp_path / "a.csv", "drive3")
    write(tmp_path / "b.csv", "drive1")
    write(tmp_path / "c.csv", "new")
    corpus = corpus_of(car, bench / "logs", tmp_path)
    assert [drive.profile(FLANGE).samples > 1490 for drive in corpus.drives] == [True, False, True, False]
    assert corpus.reference_columns == {FLANGE, "n [rad/s]"}
    assert re.search(r"skipped \S*c.csv", caplog.text) and re.search(r"no reference for \S*drive2", caplog.text)
    ((_, ticks),) = corpus.drives[2].read([FLANGE], 0, 100)
    assert ticks.values[:, 0] == pytest.approx(flange("drive3", 0)[FLANGE][2:202:2].to_numpy(), abs=1e-3)


def test_a_slow_reference_is_true_only_at_its_samples(car, bench, tmp_path):
    pd.read_csv(write(tmp_path / "r.csv", "drive1"))[::200].to_csv(tmp_path / "r.csv", index=False)
    (drive,) = corpus_of(car, bench / "logs/drive1.log", tmp_path / "r.csv").drives
    ((_, ticks),) = drive.read([FLANGE], 0, 350)
    assert np.flatnonzero(ticks.ages[:, 0] == 0).tolist() == [99, 199, 299]


def test_a_column_with_the_name_of_one_of_the_drive_is_kept_apart(car, bench, tmp_path):
    shutil.copy(bench / "new.csv", tmp_path)
    corpus = open_corpus(bench / "new.csv", [], None, [], False, reference=tmp_path)
    assert "reference:torque [Nm]" in corpus.reference_columns and "torque [Nm]" not in corpus.reference_columns


def test_what_cannot_be_joined_is_refused_with_its_cause(car, bench, tmp_path):
    drive, late = bench / "logs/drive1.log", write(tmp_path / "late/r.csv", "drive1", offset=3600)
    twice = [write(tmp_path / f"twice/{name}.csv", "drive1") for name in "ab"]
    for files, reference, options, cause in [
        (drive, late, {}, "does not overlap .* add --sync"),
        (bench / "logs", late, {}, "has the name of no drive"),
        (drive, bench / "flange/drive1.csv", {}, "has no clock"),
        (drive, bench / "logs/drive2.log", {}, "is a CAN log"),
        (drive, drive, {}, "there is no drive"),
        (drive, [], {"sync": {"n": "MotorSpeed"}}, "Add --reference"),
        (drive, late, {"sync": {"m": "MotorSpeed"}}, "no column 'm'"),
        (drive, late, {"sync": {"n": "Steering"}}, "does not match Chassis.Steering"),
        (drive, twice, {}, "for the same time"),
    ]:
        with pytest.raises(EdgevsError, match=cause):
            len(corpus_of(car, files, reference, **options).drives[0])


def test_a_model_from_tables_runs_on_the_bus_nearly_as_well_as_one_from_the_logs(
    car, bench, from_tables, error_from_logs
):
    edgevs.export(from_tables, out=bench / "bound", dbc=car / "car.dbc")
    of_log, of_table = (edgevs.replay(path, bench / "bound") for path in (car / "new.log", bench / "new.csv"))
    ((name, score),) = of_log.scores.items()
    assert max(score.rmse, of_table.scores[name].rmse) < 1.4 * error_from_logs and score.availability > 0.99
    can, readings = import_can(), []
    with edgevs.Runtime(bench / "bound") as runtime:
        for frame in as_list(bus.simulate(14, 60, bus.START + 14 * 86_400 * 10**6))[:2000]:
            message = can.Message(frame.time / 1e6, frame.id, is_extended_id=False, data=frame.data, channel="can0")
            readings += runtime.feed(message)
    assert len(readings) > 100
    assert [r.value for r in readings] == pytest.approx(of_log.drives[0].traces[name].value[: len(readings)], abs=1e-3)


def test_export_names_all_that_does_not_fit_the_database_and_takes_a_map(car, from_tables, tmp_path):
    inputs = [signal.name for signal in next(iter(edgevs.explain(from_tables).sensors.values())).inputs]
    (tmp_path / "other.dbc").write_text((car / "car.dbc").read_text().replace(" SG_ ", " SG_ X_"))
    options = {"dbc": tmp_path / "other.dbc", "out": tmp_path / "b"}
    with pytest.raises(EdgevsError, match="add --map") as refusal:
        edgevs.export(from_tables, **options)
    assert all(f"'{name}'" in str(refusal.value) for name in inputs) and not (tmp_path / "b").exists()
    mapping = {name: "X_" + name.split()[0] for name in inputs}
    edgevs.export(from_tables, map=mapping, **options)
    assert next(iter(edgevs.replay(car / "new.log", tmp_path / "b").scores.values())).availability > 0.99


def test_a_column_spelt_otherwise_than_in_training_is_found(bench, from_tables, tmp_path):
    edgevs.export(from_tables, out=tmp_path / "b")
    table = pd.read_csv(bench / "new.csv")
    table.rename(columns=lambda name: name.replace(" [", "[").replace("°", "Â°")).to_csv(
        tmp_path / "t.csv", index=False
    )
    scores = [edgevs.replay(path, tmp_path / "b").scores for path in (bench / "new.csv", tmp_path / "t.csv")]
    assert scores[0] == scores[1]


@pytest.mark.parametrize(("clock", "hints"), [("Session Time", None), ("Time\nmsec", None), ("", {})])
def test_a_bundle_of_an_earlier_release_gets_its_tables_as_it_knew_them(tmp_path, caplog, clock, hints):
    """That release gave such a table a tick a row, of 1 s or of 100 s. Release 1.0 wrote no hints."""
    name, _, unit = clock.partition("\n")
    wave = np.sin(np.arange(600) / 9)
    rows = "".join(f"{100 * row},{value:.4f},{2 * value:.4f}\n" for row, value in enumerate(wave))
    (tmp_path / "t.csv").write_text(f"{name},a,y\n" + (f"{unit},V,V\n" if unit else "") + rows)
    former = "Time=s" if unit else "none"
    edgevs.train(tmp_path / "t.csv", sensors=["y"], time=former, out=tmp_path / "m", steps=5)
    edgevs.export(tmp_path / "m", out=tmp_path / "b")
    expected = edgevs.replay(tmp_path / "t.csv", tmp_path / "b")
    reseal(tmp_path / "b/manifest.json", lambda fields: fields.update(hints=hints, provenance=None))
    assert edgevs.replay(tmp_path / "t.csv", tmp_path / "b").scores == expected.scores
    assert len(expected.drives[0].times) == 600 and f"--time '{former}' --shape wide, as release 1.0" in caplog.text
