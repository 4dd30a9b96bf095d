"""The C gives the statuses of `replay` exactly, and its numbers closely."""

import gzip
from dataclasses import replace
from itertools import chain

import numpy as np
import pytest
from support import ROOT, ecu, read_log, stateful
from support.graphs import Builder
from support.random_vehicle import Vehicle

import edgevs
from edgevs_exporters.ecu.frame_tables import RECEIVERS_AT_ONCE
from edgevs_exporters.ecu.traffic import Senders
from edgevs_runtime.bundle.folder import Bundle, write_bundle
from edgevs_runtime.bundle.manifest import Memory
from edgevs_runtime.bus.frames import EXTENDED
from edgevs_runtime.bus.signals import Bits, Layout, Signal
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.engines.checking import run_checks
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine
from edgevs_runtime.serving.readings import STATUSES
from edgevs_runtime.ticks.history import Window

FAST = f"-O1 {ecu.STRICT}"
SPEED = Signal("Wheel.Speed", "km/h", "Wheel", layout=Layout(0x100, Bits(0, 32), "float", bus="can0"))


def one_input_bundle(path, **options):
    return stateful.write(path, {SPEED.name: SPEED, "Out": Signal("Out")}, {"Out": [SPEED.name]}, **options)


def write_speeds(path, speeds):
    senders = Senders([SPEED.layout])
    frames = [frame for tick, speed in enumerate(speeds) for frame in senders.frames(tick * 100_000, {0: speed})]
    path.write_text(ecu.candump(frames))
    return path


@pytest.mark.parametrize(("seed", "compiler"), [(0, "gcc"), (1, "clang"), (2, "gcc"), (3, "clang")])
def test_random_layouts_gaps_and_faults_under_the_sanitisers(tmp_path, seed, compiler):
    vehicle = Vehicle(seed, has_rate=seed < 2)
    bundle = vehicle.write_bundle(tmp_path / "bundle")
    (tmp_path / "drive.log").write_text(ecu.candump(vehicle.drive(700)))
    assert ecu.sources(bundle, tmp_path / "c").selection.needs_double == (seed < 2)
    program = ecu.make(tmp_path / "c", compiler)
    assert "passed" in ecu.run(program, "--self-check").stdout
    readings = ecu.agrees_with_replay(program, bundle, tmp_path / "drive.log", within=1e-3)
    assert ecu.statuses_in(readings) == set(STATUSES)


def test_long_means_stay_exact_over_half_an_hour(tmp_path):
    bundle = one_input_bundle(tmp_path / "bundle", window=Window(2, (768, 3, 48, 192, 5000)), memory=None)
    random = np.random.default_rng(0)
    # Steps between the limits are the worst for a coarse history, and a steady value is the worst for rounding.
    speeds = np.repeat(random.choice([-4, -3, 0.1234, 0.7, 3, 4], 60), random.integers(1, 700, 60))
    ecu.sources(bundle, tmp_path / "c")
    program = ecu.make(tmp_path / "c", flags=FAST)
    readings = ecu.agrees_with_replay(program, bundle, write_speeds(tmp_path / "drive.log", speeds), within=1e-4)
    assert len(readings) > 18_000


def test_a_state_that_is_not_finite_starts_anew_and_reaches_no_reading(tmp_path):
    memory, shapes = Memory(1, 3, 10, 50), Shapes(1, 3, 1, 1)
    bundle = one_input_bundle(tmp_path / "bundle", window=Window(1), memory=memory, has_doubt=False)
    graph = Builder()
    speed = graph.op("Reshape", graph.op("Slice", "window", [0], [1], [2]), [1, 1])
    graph.op("Add", graph.op("Mul", "state", 0.5), graph.op("Sqrt", graph.op("Add", speed, 2.0)), out="next_state")
    graph.op("Add", graph.op("Mul", "state", "phase"), speed, out="estimate")
    manifest, onnx = Bundle(bundle).manifest, graph.onnx(shapes)
    checks = run_checks(OnnxRuntimeEngine(onnx, shapes, "cpu"), np.ones((4, 1, 3), np.float32))
    write_bundle(bundle, manifest, {"Out.onnx": onnx}, {"Out.onnx": checks})
    speeds = np.sin(np.arange(120) / 5)
    speeds[[50, 51, 52]] = -2.5  # the root of a negative number; only tick 51 is a step
    ecu.sources(bundle, tmp_path / "c")
    program = ecu.make(tmp_path / "c")
    readings = ecu.agrees_with_replay(program, bundle, write_speeds(tmp_path / "drive.log", speeds))
    assert readings["Out:status"][[50, 51, 52, 100]].tolist() == ["ok", "unavailable", "warming_up", "ok"]


@pytest.mark.parametrize("receivers", [RECEIVERS_AT_ONCE, RECEIVERS_AT_ONCE + 1])
def test_transfers_to_several_receivers_at_once_are_kept_apart_up_to_a_limit(tmp_path, receivers):
    layout = replace(SPEED.layout, frame_id=EXTENDED | 0x18EF0017, bits=Bits(80, 32), j1939=True, transport="j1939")
    signals = {SPEED.name: replace(SPEED, layout=layout), "Out": Signal("Out")}
    bundle = stateful.write(tmp_path / "bundle", signals, {"Out": [SPEED.name]})
    senders = [Senders([replace(layout, frame_id=layout.frame_id | to << 8)]) for to in range(receivers)]
    frames = []
    for tick in range(60):
        transfers = [each.frames(tick * 100_000, {0: np.sin(tick / 5) + to / 10}) for to, each in enumerate(senders)]
        frames += chain.from_iterable(zip(*transfers, strict=True))
    (tmp_path / "drive.log").write_text(ecu.candump(frames))
    ecu.sources(bundle, tmp_path / "c")
    program = ecu.make(tmp_path / "c", flags=ecu.STRICT)
    assert "ok" in ecu.statuses_in(ecu.agrees_with_replay(program, bundle, tmp_path / "drive.log"))
    warnings = ecu.run(program, input=(tmp_path / "drive.log").read_bytes()).stderr
    assert warnings.endswith("sequence: 60\n") if receivers > RECEIVERS_AT_ONCE else not warnings


def test_a_bundle_of_release_1_0(tmp_path):
    release = ROOT / "tests/releases/1.0"
    (tmp_path / "drive.log").write_bytes(gzip.decompress((release / "drive.log.gz").read_bytes()))
    ecu.sources(release / "bundle", tmp_path / "c")
    program = ecu.make(tmp_path / "c", "clang", f"-O2 {ecu.STRICT}")
    assert "ok" in ecu.statuses_in(ecu.agrees_with_replay(program, release / "bundle", tmp_path / "drive.log"))


def test_a_trained_bundle(bundle, car, tmp_path):
    (tmp_path / "drive.log").write_bytes((car / "new.log").read_bytes())
    ecu.sources(bundle, tmp_path / "c")
    program = ecu.make(tmp_path / "c", flags=f"-O2 {ecu.STRICT}")
    assert "ok" in ecu.statuses_in(ecu.agrees_with_replay(program, bundle, tmp_path / "drive.log"))


def test_one_sensor_of_a_shared_pass(tmp_path):
    signals = {SPEED.name: SPEED, "Left": Signal("Left"), "Right": Signal("Right")}
    bundle = stateful.write(tmp_path / "bundle", signals, {("Left", "Right"): [SPEED.name]})
    ecu.sources(bundle, tmp_path / "c", ["Right"])
    log = write_speeds(tmp_path / "drive.log", np.sin(np.arange(80) / 5))
    readings = ecu.agrees_with_replay(ecu.make(tmp_path / "c", flags=ecu.STRICT), bundle, log, sensors=["Right"])
    assert list(readings.columns) == ["time", "Right", "Right:low", "Right:high", "Right:status"]


@pytest.mark.parametrize(
    ("vehicle", "sensors"),
    [("fsae_ev", ["INV_DC_Bus_Current", "BrakePercent"]), ("obd2_car", ["S01PID04_CalcEngineLoad"])],
)
def test_real_drives(shared, tmp_path, vehicle, sensors):
    folder = shared / "drives" / vehicle
    training, test = sorted((folder / "train").iterdir())[:1], min((folder / "test").iterdir())
    edgevs.train(training, sorted(folder.glob("*.dbc")), sensors=sensors, out=tmp_path / "model", steps=40)
    edgevs.export(tmp_path / "model", out=tmp_path / "bundle")
    frames, _ = read_log(test)
    (tmp_path / "drive.log").write_text(ecu.candump(frames))
    ecu.sources(tmp_path / "bundle", tmp_path / "c")
    program = ecu.make(tmp_path / "c", flags=FAST)
    readings = ecu.agrees_with_replay(program, tmp_path / "bundle", tmp_path / "drive.log")
    assert len(readings) > 100 and readings.iloc[:, 1::4].notna().mean().max() > 0.9
