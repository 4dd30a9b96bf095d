"""`edgevs top`: what the daemon tells, how it is laid out, and the command in a real terminal."""

import json
import shlex
import shutil
import subprocess
from dataclasses import replace

import pytest
from support import EDGEVS, TEMPERATURE, TORQUE, cli, wait_for
from support.live import QUICK, Process, Rig, many_sensors
from support.stateful import car_bundle, car_signals

import edgevs
from edgevs.cli.dashboard import BLOCKS, lay_out
from edgevs_runtime.daemon import config


@pytest.fixture(scope="module")
def overview(tmp_path_factory):
    """After 40 s, in the last 10 of which the coolant's message was silent, with the readings of that time."""
    folder = tmp_path_factory.mktemp("top")
    control = config.Control(socket=str(folder / "control"))
    rig = Rig(car_bundle(folder / "bundle", memory=QUICK), ["Torque", "MotorTemp@1"], watch=["Torque"], control=control)
    rig.run(30, 0.1)
    cooling = car_signals()["Cooling.CoolantTemp"].layout.frame_id
    rig.change = lambda frame: None if frame.id == cooling else frame
    rig.run(10, 0.1)
    overview = rig.ask(edgevs.Client(folder / "control").overview)
    rig.daemon.close()
    return overview, [record for record in rig.readings if isinstance(record, edgevs.Reading)]


def plain(overview, width):
    screen = lay_out(overview, width)
    return [line.plain.rstrip() for lines in (screen.head, *screen.sensors) for line in lines]


def test_the_overview_has_the_latest_readings_the_faults_and_the_physical_sensor(overview):
    (found, readings), latest = overview, {reading.sensor: reading for reading in overview[1]}
    torque, temperature = found.sensors
    for sensor in found.sensors:
        assert (sensor.value, sensor.low, sensor.high, sensor.status) == latest[sensor.name][2:6]
    assert (temperature.name, temperature.rate, temperature.status) == (TEMPERATURE, 1, "degraded")
    assert "Cooling.CoolantTemp" in temperature.faults and not torque.faults
    assert torque.physical is not None and (temperature.is_watched, temperature.physical) == (False, None)
    assert [point[1] for point in torque.trace] == [r.value for r in readings if r.sensor == TORQUE][::5]


def test_a_physical_sensor_that_falls_silent_shows_its_alarm_and_no_old_value(tmp_path):
    control = config.Control(socket=str(tmp_path / "control"))
    rig = Rig(car_bundle(tmp_path / "bundle", memory=QUICK), watch=["Torque"], control=control)
    rig.run(3, 0.1)
    shaft = car_signals()[TORQUE].layout.frame_id
    rig.change = lambda frame: None if frame.id == shaft else frame
    rig.run(6, 0.1)
    lines = plain(rig.ask(edgevs.Client(tmp_path / "control").overview), 100)
    rig.daemon.close()
    assert lines[-1].split()[:3] == ["physical", "-", "dropout"]


@pytest.mark.parametrize("width", [34, 40, 60, 80, 120, 250])
def test_at_any_width_each_sensor_shows_its_value_interval_status_trace_and_faults(overview, width):
    lines = plain(overview[0], width)
    assert max(map(len, lines)) <= width
    for sensor in overview[0].sensors:
        (line,) = [line for line in lines if "+/-" in line and f" {sensor.status}" in line]
        value, _, half_width = line.split()[1:4]
        assert float(half_width) == pytest.approx(sensor.high - sensor.value, rel=0.05)
        assert float(value) == pytest.approx(sensor.value, abs=0.05 * float(half_width))
    assert sum(any(block in line for block in BLOCKS) for line in lines) == 3
    assert any("at fault:" in line for line in lines)


def test_a_trace_rises_with_its_values_and_has_a_hole_where_there_were_none(overview):
    trace = [(60 - step / 2, None if 50 <= step < 70 else float(step), None) for step in range(1, 121)]
    sensor = replace(overview[0].sensors[1], trace=trace, rate=10, faults=[])
    drawn = plain(replace(overview[0], sensors=[sensor]), 62)[-1].partition(BLOCKS[0])[2]
    blocks = drawn.replace(" ", "")
    assert list(blocks) == sorted(blocks) and blocks[-1] == BLOCKS[-1]
    assert drawn.count(" ") == pytest.approx(len(drawn) / 6, abs=2)


def test_names_cannot_steer_the_terminal_and_long_ones_keep_their_ends(overview):
    names = ["\x1b[2J[red]x", *(f"Message.{'VeryLong' * 9}{end}" for end in ("Left", "Right"))]
    sensors = [replace(overview[0].sensors[1], name=name) for name in names]
    lines = plain(replace(overview[0], sensors=sensors), 60)
    text = "\n".join(lines)
    assert max(map(len, lines)) <= 60 and "?[2J[red]x" in text and "Left " in text and "Right " in text


@pytest.mark.skipif(not shutil.which("tmux"), reason="tmux is not installed")
def test_in_a_terminal_it_scrolls_follows_the_size_drops_stale_values_and_quits(tmp_path):
    def tmux(*words):
        return subprocess.check_output(["tmux", "-u", "-S", tmp_path / "tmux", *words], text=True)

    def shows(*texts, without="\0"):
        """It waits for all of that at once, since a capture can fall into the middle of a redraw."""

        def is_shown():
            screen = tmux("capture-pane", "-p")
            return all(text in screen for text in texts) and without not in screen

        return wait_for(is_shown, 60)

    bundle = many_sensors(tmp_path / "bundle", [f"Axle.Load{number:02}" for number in range(12)])
    socket = "--socket", str(tmp_path / "control")
    try:
        with Process("--bundle", bundle, "--interface", "virtual", *socket):
            assert len(json.loads(cli("top", "--json", *socket).stdout)["sensors"]) == 12
            assert cli("top", *socket).stdout.count("unavailable") == 12
            command = shlex.join([*EDGEVS, "top", *socket])
            tmux("-f", "/dev/null", "new-session", "-d", "-x", "120", "-y", "16", f"{command}; echo ended $?; sleep 99")
            assert shows("of 12; arrows scroll", "can0 silent", without="Load11")
            tmux("send-keys", "PageDown")
            assert shows("Load11", without="Load00")
            tmux("resize-window", "-x", "50", "-y", "70")
            assert shows("Load00", "Load11")
        assert shows("No readings", without="Load")
        tmux("send-keys", "q")
        assert shows("ended 0", without="No readings")
    finally:
        subprocess.run(["tmux", "-S", tmp_path / "tmux", "kill-server"], check=False)
    assert "cannot reach a daemon" in cli("top", *socket, status=2).stderr
