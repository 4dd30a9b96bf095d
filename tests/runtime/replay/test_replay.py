import csv
import gzip
import json
import shutil

import can
import numpy as np
import pandas as pd
import pytest
from support import CURRENT, SENSORS, TEMPERATURE, TORQUE, cli, without_ids

import edgevs
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.serving.readings import STATUSES


@pytest.fixture(scope="module")
def whole(car, bundle):
    return edgevs.replay(car / "new.log", bundle)


def rows_of(log, bundle, tmp_path):
    edgevs.replay(log, bundle, out=tmp_path / "out.csv")
    return (tmp_path / "out.csv").read_text().splitlines()


def silenced(car, tmp_path, ids, first=2000, last=4000):
    lines = (car / "new.log").read_text().splitlines(True)
    kept = [line for n, line in enumerate(lines) if not (first < n < last and line.split()[2][:3] in ids)]
    (tmp_path / "silenced.log").write_text("".join(kept))
    return tmp_path / "silenced.log"


def test_estimates_follow_the_truth_of_an_unseen_drive(whole):
    for name in (TORQUE, CURRENT):
        score = whole.scores[name]
        assert score.rmse < 0.25 * score.mean_rmse and score.linear_rmse < 0.3 * score.mean_rmse
        assert 0.7 < score.coverage <= 1 and score.availability == 1


def test_readings_do_not_change_when_the_sensors_own_frames_are_removed(car, bundle, tmp_path):
    blind = without_ids(car / "new.log", tmp_path / "blind.log", "0B0", "1A0", "2A0")
    assert rows_of(blind, bundle, tmp_path) == rows_of(car / "new.log", bundle, tmp_path)
    assert edgevs.replay(blind, bundle).scores[TORQUE].rmse is None


@pytest.mark.parametrize("lines", [500, 3333])
def test_readings_do_not_change_when_the_rest_of_the_log_is_cut_off(car, bundle, tmp_path, lines):
    (tmp_path / "cut.log").write_text("".join((car / "new.log").read_text().splitlines(True)[:lines]))
    cut = rows_of(tmp_path / "cut.log", bundle, tmp_path)
    assert len(cut) > 40 and cut == rows_of(car / "new.log", bundle, tmp_path)[: len(cut)]


def test_the_runtime_fed_frame_by_frame_gives_the_readings_of_replay(car, bundle, whole):
    with edgevs.Runtime(bundle, {"Torque": None, "MotorTemp": 0.5}) as runtime:
        readings = [reading for message in can.LogReader(car / "new.log") for reading in runtime.feed(message)]
    drive = whole.drives[0]
    assert [(r.time, r.value) for r in readings if r.sensor == TORQUE] == list(
        zip(drive.times, drive.traces[TORQUE].value, strict=True)
    )
    assert set(np.diff([r.time for r in readings if r.sensor == TEMPERATURE])) == {2}


def test_a_request_keeps_the_history_of_sensors_already_served(car, bundle, whole):
    messages = list(can.LogReader(car / "new.log"))
    with edgevs.Runtime(bundle, [TEMPERATURE]) as runtime:
        for message in messages[:3000]:
            runtime.feed(message)
        runtime.request([TORQUE, TEMPERATURE])
        values = [r.value for message in messages[3000:] for r in runtime.feed(message) if r.sensor == TEMPERATURE]
    assert values == pytest.approx(whole.drives[0].traces[TEMPERATURE].value[-len(values) :], rel=1e-6)


def test_a_silent_bus_gives_degraded_and_then_unavailable_readings(car, bundle):
    with edgevs.Runtime(bundle, [TORQUE]) as runtime:
        readings = [r for message in can.LogReader(car / "new.log") for r in runtime.feed(message)]
        before, end = readings[-1], readings[-1].time
        readings += [r for second in range(1, 15) for r in runtime.advance(end + second)]
    assert list(dict.fromkeys(r.status for r in readings[:20]))[-2:] == ["warming_up", "ok"]
    after = [r for r in readings if r.time > end]
    assert list(dict.fromkeys(r.status for r in after)) == ["ok", "degraded", "unavailable"]
    degraded = next(r for r in after if r.status == "degraded")
    assert degraded.faults and degraded.high - degraded.low > before.high - before.low
    assert after[-1][2:5] == (None, None, None)


def test_a_silent_ecu_degrades_the_estimate_gracefully_and_widens_its_interval(car, bundle, whole, tmp_path):
    trace = edgevs.replay(silenced(car, tmp_path, ["0A0"], 500, 6000), bundle).drives[0].traces[TORQUE]
    lost, usual = trace.status == STATUSES.index("degraded"), whole.drives[0].traces[TORQUE]
    assert lost.sum() > 400 and trace.status[-1] == 0
    assert np.std((trace.value - trace.truth)[lost]) < 0.5 * np.std(trace.truth[lost])
    assert np.mean((trace.high - trace.low)[lost]) > np.mean((usual.high - usual.low)[lost])


def test_an_input_far_outside_training_is_flagged_and_a_corrupt_truth_is_left_out(car, bundle, whole, tmp_path, caplog):
    lines = (car / "new.log").read_text().splitlines(True)
    for n in range(3000, 3025):
        if lines[n][25:28] in ("0A0", "0B0"):
            lines[n] = lines[n][:29] + "FF7FFF7F" + lines[n][37:]
    (tmp_path / "spike.log").write_text("".join(lines))
    score = edgevs.replay(tmp_path / "spike.log", bundle).scores[TORQUE]
    assert 0 < score.statuses["out_of_range"] < 5 and score.rmse < 3 * whole.scores[TORQUE].rmse
    assert "corrupt spike" in caplog.text


def test_another_bus_name_or_a_decoded_table_replays_alike(car, bundle, whole, tmp_path):
    (tmp_path / "other.log").write_text((car / "new.log").read_text().replace("can0", "vcan7"))
    assert edgevs.replay(tmp_path / "other.log", bundle).scores == whole.scores
    edgevs.decode(car / "new.log", car / "car.dbc", out=tmp_path / "t.csv")
    assert edgevs.replay(tmp_path / "t.csv", bundle).scores[TORQUE].r2 > 0.9


def test_a_drive_of_the_training_set_is_recognised_under_another_name(car, bundle, whole, tmp_path):
    (tmp_path / "x.gz").write_bytes(gzip.compress((car / "logs/drive2.log").read_bytes()))
    assert edgevs.replay(tmp_path / "x.gz", bundle).drives[0].was_trained_on and not whole.drives[0].was_trained_on


def test_another_vehicles_log_is_refused(bundle, tmp_path):
    (tmp_path / "l").write_text("(1.0) can0 7FF#00\n(2.0) can0 7FF#00\n")
    with pytest.raises(edgevs.EdgevsError, match="none of the inputs"):
        edgevs.replay(tmp_path / "l", bundle)


def test_the_command_writes_the_fixed_columns_and_json(car, bundle, tmp_path):
    found = json.loads(
        cli(
            "replay", car / "new.log", "--bundle", bundle, "--sensors", "Torque", "--out", tmp_path / "r.csv", "--json"
        ).stdout
    )
    assert {"rmse", "mae", "r2", "coverage"} <= set(found["sensors"][TORQUE])
    header, *rows = csv.reader((tmp_path / "r.csv").read_text().splitlines())
    assert header == ["time", TORQUE, f"{TORQUE}:low", f"{TORQUE}:high", f"{TORQUE}:status"]
    assert float(rows[-1][2]) < float(rows[-1][1]) < float(rows[-1][3]) and rows[-1][4] == "ok"


def test_a_dataframe_has_the_columns_of_the_file_with_the_drive_and_the_truth(car, bundle, whole, tmp_path):
    comma = shutil.copy(car / "new.log", tmp_path / "a,b.log")
    result = edgevs.replay([car / "new.log", comma], bundle, out=tmp_path / "r.csv", with_truth=True)
    frame = result.to_frame()
    pd.testing.assert_frame_equal(frame, pd.read_csv(tmp_path / "r.csv"), check_dtype=False, rtol=1e-8)
    assert list(frame.columns[-4:]) == ["drive", *(f"{name}:truth" for name in SENSORS)]
    assert list(frame["drive"].unique()) == [str(car / "new.log"), str(comma)]
    error = frame[TORQUE] - frame[f"{TORQUE}:truth"]
    assert np.sqrt((error**2).mean()) == pytest.approx(whole.scores[TORQUE].rmse)


def test_results_are_found_by_the_names_that_commands_accept(whole):
    assert whole.scores["Torque"] is whole.scores[TORQUE] and list(whole.scores) == SENSORS
    assert whole.drives[0].traces.get("motortemp") is whole.drives[0].traces[TEMPERATURE]
    assert "Torque" in whole.drives[0].scores and "Torqe" not in whole.scores
    with pytest.raises(KeyError, match=f"Did you mean {TORQUE}"):
        whole.scores["Torqe"]


def test_limits_gate_the_exit_status(car, bundle, tmp_path):
    cli("replay", car / "new.log", "--bundle", bundle, "--limit", "Torque:rmse=50", "--limit", "availability>=90%")
    assert (
        "must be at most 0.01"
        in cli("replay", car / "new.log", "--bundle", bundle, "--limit", "Torque:rmse=0.01", status=1).stderr
    )
    blind = edgevs.replay(without_ids(car / "new.log", tmp_path / "blind.log", "0B0"), bundle)
    assert "no truth" in edgevs.broken_limits(blind, ["availability=0.5"])[0]
    for nonsense in ("rmse", "Torque:speed=3", "coverage<0.5", "coverage=90", "rmse=nan", "Nope:rmse=1"):
        with pytest.raises(edgevs.EdgevsError):
            edgevs.broken_limits(blind, [nonsense])


def test_two_bundles_can_be_compared(car, model, whole, tmp_path):
    edgevs.export(model, sensors=[CURRENT], out=tmp_path / "cheap", max_inputs=1)
    assert len(Bundle(tmp_path / "cheap").manifest.graphs[0].inputs) == 1
    (found,) = edgevs.compare(whole, edgevs.replay(car / "new.log", tmp_path / "cheap")).values()
    assert found.rmse < found.other_rmse and found.max_difference > found.rms_difference > 0
    assert [c.max_difference for c in edgevs.compare(whole, whole).values()] == [0] * len(SENSORS)


def test_watching_finds_a_dropout_and_changes_no_reading(car, bundle, whole, tmp_path):
    drive = edgevs.replay(silenced(car, tmp_path, ["0B0"]), bundle, watch=["Torque"]).drives[0]
    assert [event.event for event in drive.events] == ["dropout", "recovered"]
    assert np.array_equal(drive.traces[TORQUE].value, whole.drives[0].traces[TORQUE].value)
