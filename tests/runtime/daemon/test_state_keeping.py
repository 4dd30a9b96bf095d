"""Restarts, on a clock that the test drives. The bundle's states keep for 10 s."""

import json
import threading

import numpy as np
import pytest
from support import CURRENT, TORQUE, reseal, wait_for
from support.live import QUICK, Rig
from support.stateful import car_bundle

from edgevs_runtime.daemon import config, state_file, state_keeping

STOPPED_AT = 20


@pytest.fixture
def start(own_bundle, tmp_path, caplog):
    """Starts a daemon at so many seconds into the drive."""
    caplog.set_level("INFO", "edgevs")
    rigs = []

    def start(seconds, sensors=(TORQUE,), folder=tmp_path / "state"):
        caplog.clear()
        rigs.append(Rig(own_bundle, sensors, seconds, state=config.State(folder=str(folder))))
        return rigs[-1]

    yield start
    for rig in rigs:
        rig.daemon.close()


@pytest.fixture
def saved(start, tmp_path):
    """The file of a daemon that has been stopped."""
    rig = start(0)
    rig.run(STOPPED_AT, 0.1)
    rig.daemon.close()
    (path,) = (tmp_path / "state").iterdir()
    return path


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname != "INFO"]


def states(snapshot):
    return {name: array.tolist() for name, array in snapshot.items() if name.startswith("state-")}


def test_a_restart_takes_up_the_state_that_the_daemon_stopped_with(start, bundle, caplog):
    first = start(0)
    first.run(STOPPED_AT, 0.1)
    stopped_with = states(first.daemon._pipeline.snapshot())
    first.daemon.close()
    second = start(STOPPED_AT + 0.5)
    assert "took up the saved state" in caplog.text and "a restart within 10 s" in caplog.text and not warnings(caplog)
    second.run(0.2)
    assert states(second.daemon._pipeline.snapshot()) == stopped_with != {}
    resumed, cold = second.run(1.3)[-1], Rig(bundle, start=STOPPED_AT + 0.5).run(1.5)[-1]
    steady = Rig(bundle).run(STOPPED_AT + 2)[-1]
    assert resumed.time == cold.time == steady.time and (resumed.status, cold.status) == ("ok", "warming_up")
    assert abs(resumed.value - steady.value) < abs(cold.value - steady.value)


def test_a_daemon_that_is_killed_leaves_a_recent_state(start, tmp_path, caplog):
    killed = start(0)
    for _ in range(5):
        killed.run(1, 0.1)
        killed.daemon._keeper._worker.submit(int).result()
    half_written = killed.daemon._keeper.path.with_name(f".{killed.daemon._keeper.path.name}.0123abcd.partial")
    half_written.touch()
    assert start(13).run(1.5)[-1].status == "ok" and not warnings(caplog) and not half_written.exists()


def edit(change):
    return lambda path: reseal(path, change)


def edit_state(values):
    def change(fields):
        (name,) = [name for name in fields["arrays"] if name.startswith("state-")]
        fields["arrays"][name] = vars(state_file.Array.of(np.array(values, np.float32)))

    return edit(change)


def flip_a_letter(path):
    fields = json.loads(path.read_text())
    data = fields["arrays"]["sums"]["data"]
    fields["arrays"]["sums"]["data"] = data[:99] + ("B" if data[99] == "A" else "A") + data[100:]
    path.write_text(json.dumps(fields))


def from_a_later_release(path):
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))


@pytest.mark.parametrize(
    ("spoil", "after", "reason"),
    [
        (lambda _: None, 11, "s old, and keeps for 10 s"),
        (lambda _: None, -5, "in the future"),
        (lambda path: path.write_bytes(b""), 1, "it is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:900]), 1, "it is damaged"),
        (flip_a_letter, 1, "fails its checksum"),
        (from_a_later_release, 1, "format version 99"),
        (edit_state([np.nan] * 6), 1, "not finite"),
        (edit_state([0] * 5), 1, "wrong size"),
        (edit(lambda fields: fields["arrays"].pop("sums")), 1, "a part is missing"),
        (edit(lambda fields: fields["arrays"]["sums"].update(type="|O")), 1, "it is damaged"),
        (edit(lambda fields: fields["arrays"]["sums"].update(shape=[1 << 28])), 1, "does not fit its shape"),
        (edit(lambda fields: fields["boot"].update(time=0)), 1, "the clock has been set"),
        (lambda path: car_bundle(path.parents[1] / "bundle", memory=QUICK, seed=1), 1, "from another bundle"),
    ],
)
def test_a_state_that_is_no_good_is_set_aside_with_one_line(saved, start, caplog, spoil, after, reason):
    spoil(saved)
    content, rig = saved.read_bytes(), start(STOPPED_AT + after)
    assert not saved.exists() and saved.with_suffix(".set-aside").read_bytes() == content
    assert rig.run(1.5)[-1].status == "warming_up"
    (line,) = warnings(caplog)
    assert "is set aside" in line and reason in line and "\n" not in line


@pytest.mark.parametrize(("is_synchronised", "status"), [(False, "warming_up"), (True, "ok")])
def test_after_a_reboot_only_a_synchronised_clock_is_believed(saved, start, monkeypatch, is_synchronised, status):
    reseal(saved, lambda fields: fields["boot"].update(id="yesterday's", time=0))
    monkeypatch.setattr(state_keeping, "_is_clock_synchronised", lambda: is_synchronised)
    assert start(STOPPED_AT + 1).run(1.5)[-1].status == status


def test_a_sensor_that_was_not_served_before_starts_cold_beside_one_that_was(saved, start, caplog):
    readings = start(STOPPED_AT + 1, [TORQUE, CURRENT]).run(1.5)
    assert {reading.sensor: reading.status for reading in readings} == {TORQUE: "ok", CURRENT: "warming_up"}
    (line,) = warnings(caplog)
    assert f"except for {CURRENT}" in line


def test_a_disk_that_hangs_holds_up_no_reading_and_piles_up_no_saves(start, monkeypatch):
    release, begun = threading.Event(), []
    monkeypatch.setattr(state_keeping, "write_state", lambda *_: (begun.append(1), release.wait(30)))
    rig = start(0)
    assert len(rig.run(8, 0.1)) >= 78 and wait_for(lambda: begun) and not rig.daemon._keeper._writing.done()
    release.set()
    rig.daemon.close()
    assert len(begun) == 2  # and the one at the end


def test_a_save_that_fails_leaves_the_one_before_whole_and_is_logged_once(saved, start, monkeypatch, caplog):
    def fail(path, *_):
        path.write_text("{")
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(state_file.documents, "write_document", fail)
    rig = start(STOPPED_AT + 1)
    rig.run(4, 0.1)
    rig.daemon.close()
    (line,) = warnings(caplog)
    assert "No space left" in line and saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_bundle_without_states_saves_nothing(own_bundle, start, tmp_path):
    car_bundle(own_bundle, memory=None)
    rig = start(0)
    rig.run(3, 0.1)
    rig.daemon.close()
    assert not (tmp_path / "state").exists()
