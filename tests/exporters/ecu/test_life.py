"""The C through a vehicle's life: key-off and key-on, and corrections."""

import gzip
import math
import shutil
from dataclasses import replace
from pathlib import Path

import can
import pandas as pd
import pytest
from support import CURRENT, ROOT, TEMPERATURE, TORQUE, ecu, read_log, stateful
from support.random_vehicle import rewrite

import edgevs
from edgevs.simulator import bus
from edgevs_exporters.ecu import footprint
from edgevs_runtime.bundle.manifest import Band, Correction, Parking, Recovery
from edgevs_runtime.bus.frames import EXTENDED, SECOND

PROGRAMS = Path(__file__).parent / "programs"
PERIOD = 100_000
ANY_SPEED = [Band("Inverter.MotorSpeed", -1, 20_000)]
OPTIONS = {
    "correction": Correction(0, warm_up=5, lasts=30),
    "recovery": Recovery(blind=12, grows=300, fades=60, young_above=2),
    "parking": Parking(20_000, 2, [400, 9000], [0.5, 4], "Cooling.AmbientTemp", 0.9, ANY_SPEED, ANY_SPEED, 5000),
    "memory": {TEMPERATURE: stateful.MEMORY, CURRENT: replace(stateful.MEMORY, stride=7)},
}
STARTS = [0, 19.03, 64.5, 1300.07, 90_000]  # of drives of 12 s: off for less than the state keeps, and ever longer


def with_a_current_that_is_only_good_when_corrected(manifest):
    sensor = manifest.sensors[CURRENT]
    weak = replace(sensor, validation=replace(sensor.validation, rmse=1000), corrected_rmse=1)
    return replace(manifest, sensors=manifest.sensors | {CURRENT: weak})


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with the bundle, its C in c/, and one vehicle's drives."""
    folder = tmp_path_factory.mktemp("life")
    rewrite(stateful.car_bundle(folder / "bundle", **OPTIONS), with_a_current_that_is_only_good_when_corrected)
    ecu.sources(folder / "bundle", folder / "c")
    for seed, start in enumerate(STARTS):
        bus.write_log(folder / f"drives/{seed}.log", bus.simulate(seed, 12, bus.START + round(start * SECOND)))
    return folder


def sources_in(home):
    desk = [home / f"c/replay_{name}.c" for name in ("log", "csv", "names")]
    return ["-I", home / "c", PROGRAMS / "key_cycle.c", *desk, *home.glob("c/edgevs_*.c"), "-lm"]


def key_cycle(command, log, folder, off_us=-1, corrections=()):
    """The readings, and what the unit said."""
    grid = PERIOD * (math.lcm(4, 6, 7) if off_us < 0 else 1)  # of the strides: a cold state steps by its clock
    zero = read_log(log)[0][0].time // grid * grid
    shutil.copy(log, folder / "drive.log")
    (folder / "memory.bin").touch()
    (folder / "orders.txt").write_text("\n".join(" ".join(map(str, row)) for row in [(zero, off_us), *corrections]))
    done = ecu.run(*command, cwd=folder, timeout=300)
    return ecu.table_of((folder / "readings.csv").read_text()), (done.stdout + done.stderr).strip()


def on_a_cortex_m4f(home, logs, folder):
    """The readings of an emulated unit that is powered off between the drives."""
    ecu.need(*footprint.TOOLS)
    board = ["--specs=rdimon.specs", "-nostartfiles", "-T", home / "c/cortex_m4/board.ld", "-Wl,--defsym=end=bss_end"]
    program = [PROGRAMS / "semihosted.c", *sources_in(home)]
    ecu.run("arm-none-eabi-gcc", *ecu.CORTEX_M4F, "-O1", *board, *program, "-o", folder / "unit.elf")
    emulator = "qemu-system-arm -machine mps2-an386 -display none -monitor none -serial none -semihosting -kernel"

    tables, off_since = [], None
    for log in logs:
        frames, _ = read_log(log)
        off_us = frames[0].time - off_since if off_since else -1
        table, said = key_cycle([*emulator.split(), "unit.elf"], log, folder, off_us)
        assert said == f"restored {0 if off_since else 1}, refused 0"  # an empty memory is a damaged block
        tables.append(table)
        off_since = frames[-1].time
    return pd.concat(tables, ignore_index=True)


def test_an_emulated_cortex_m4f_that_is_powered_off_between_drives_agrees_with_replay(home, tmp_path):
    logs = sorted(home.glob("drives/*"))
    found = on_a_cortex_m4f(home, logs, tmp_path)
    carried, cold = (
        ecu.replayed(home / "bundle", logs, tmp_path / "replay.csv", same_vehicle=is_same)[found.columns]
        for is_same in (True, False)
    )
    ecu.assert_alike(found, carried, within=1e-3)
    starts = found["time"].astype(float).diff().gt(1).shift(10, fill_value=False)
    moved = (carried[TEMPERATURE] - cold[TEMPERATURE])[starts]
    assert (moved.abs() > 1).sum() >= 3


@pytest.mark.parametrize("later", sorted(ROOT.glob("tests/releases/*/next-drive.log.gz")), ids=lambda p: p.parent.name)
def test_so_does_one_with_a_trained_bundle_that_has_learnt_its_parking(later, tmp_path):
    release, logs = later.parent, [tmp_path / "first.log", tmp_path / "later.log"]
    for packed, log in zip((release / "drive.log.gz", later), logs, strict=True):
        log.write_bytes(gzip.decompress(packed.read_bytes()))
    ecu.sources(release / "bundle", tmp_path / "c")
    found = on_a_cortex_m4f(tmp_path, logs, tmp_path)
    expected = [ecu.table_of((release / name).read_text()) for name in ("readings.csv", "next-readings.csv")]
    ecu.assert_alike(found, pd.concat(expected, ignore_index=True)[found.columns], within=1e-3)


def test_corrections_agree_with_the_runtime(home, tmp_path):
    ecu.need("gcc")
    ecu.run("gcc", *ecu.SANITISED.split(), *sources_in(home), "-o", tmp_path / "unit")
    frames, _ = read_log(home / "drives/0.log")
    frames = [
        frame for frame in frames if not 6 * SECOND < frame.time - bus.START < 8 * SECOND or frame.id != frames[0].id
    ]
    (tmp_path / "own.log").write_text(ecu.candump(frames))
    sensors = [TORQUE, CURRENT, TEMPERATURE]
    told = [(0, 2, 95.0), (2.31, 1, 40.0), (2.32, 1, 60.0), (4.05, 2, 30.0), (7.5, 1, -20.0), (7.5, 2, 70.0)]
    refused = [(9, 0, 10.0), (9, 2, 1e4), (9, 2, float("nan")), (9, 3, 1.0)]
    corrections = [(bus.START + round(time * SECOND), sensor, value) for time, sensor, value in told + refused]
    found, said = key_cycle([tmp_path / "unit"], tmp_path / "own.log", tmp_path, corrections=corrections)
    assert said.endswith(f"refused {len(refused)}")

    readings, waiting = [], corrections[: len(told)]
    with edgevs.Runtime(home / "bundle", engine="cpu") as runtime:
        for time, _, frame_id, data in frames:
            fields = {"arbitration_id": frame_id & ~EXTENDED, "is_extended_id": bool(frame_id & EXTENDED), "data": data}
            readings += runtime.feed(can.Message(time / SECOND, **fields))
            while waiting and waiting[0][0] <= time:
                _, sensor, value = waiting.pop(0)
                runtime.correct(sensors[sensor], value)
    for sensor in sensors:
        own = [reading for reading in readings if reading.sensor == sensor]
        assert found[f"{sensor}:status"].tolist()[: len(own)] == [reading.status for reading in own]
        for part, column in (("value", sensor), ("high", f"{sensor}:high")):
            expected = pd.Series([getattr(reading, part) for reading in own], dtype=float)
            assert found[column][: len(own)].to_numpy() == pytest.approx(expected.to_numpy(), abs=0.01, nan_ok=True)
    assert found[TEMPERATURE][41] == pytest.approx(30, abs=0.2)
    assert found[f"{CURRENT}:status"][[20, 40, 56]].tolist() == ["degraded", "ok", "degraded"]
