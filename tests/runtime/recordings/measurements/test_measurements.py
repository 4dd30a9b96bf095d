import gc
import gzip

import numpy as np
import pytest
from asammdf import Signal
from support.mdf import START, two_rasters, write_measurement, write_streamed_measurement

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings import measurements
from edgevs_runtime.recordings.measurements import Measurement

TIMES = np.arange(4.0)


def series(measurement):
    """Each signal's seconds and values, sampled in slices as the ticker does."""
    names = [signal.name for signal in measurement.signals]
    found = {name: ([], []) for name in names}
    for times, sampler in measurement.batches(["absent", *names]):
        for start in range(0, len(times), 50):
            for row, signal, value in zip(*sampler(slice(start, start + 50), None), strict=True):
                if np.isnan(value):
                    continue
                found[names[signal - 1]][0].append((times[start + row] - START * SECOND) / SECOND)
                found[names[signal - 1]][1].append(value)
    return found


@pytest.mark.parametrize("at_once", [40, 1_000_000])
@pytest.mark.parametrize(("version", "compression"), [("3.30", 0), ("4.10", 0), ("4.10", 2), ("4.20", 1)])
def test_rasters_keep_their_own_times_and_physical_values(tmp_path, monkeypatch, version, compression, at_once):
    monkeypatch.setattr(measurements, "_SAMPLES_AT_ONCE", at_once)
    measurement = Measurement(
        write_measurement(tmp_path / "a.dat", *two_rasters(), version=version, compression=compression)
    )
    described = [(signal.name, signal.unit, signal.has_states) for signal in measurement.signals]
    assert described == [("Speed", "rpm", False), ("Oil", "degC", False), ("Gear", "", True)]
    assert (measurement.row_count, measurement.duration, measurement.period) == (300, 2_990_000, 100_000)
    found = series(measurement)
    assert found["Speed"] == (pytest.approx(np.arange(300) / 100), pytest.approx(800 + np.arange(300)))
    assert found["Oil"] == ([0, 0.5, 1, 1.5, 2, 2.5], [80, 80.5, 81, 81.5, 82, 82.5])
    assert found["Gear"][1] == [0, 0, 1, 1, 2, 2]
    times = np.concatenate([times for times, _ in measurement.batches([])])
    assert len(times) == 306 and (np.diff(times) >= 0).all()


@pytest.mark.parametrize(
    ("conversion", "expected"),
    [
        (
            {"val_0": 255, "text_0": "SNA", "val_1": 0, "text_1": "Off", "default_addr": {"a": 0.5, "b": -40}},
            [-40, -35, -30],
        ),
        ({"val_0": 255, "text_0": "Not available"}, [0, 10, 20]),
        ({"val_0": 0, "text_0": "Off", "val_1": 10, "text_1": "On", "val_2": 255, "text_2": "Error"}, [0, 10, 20, 255]),
        ({"lower_0": 0, "upper_0": 250, "text_0": {"a": 2, "b": 1}, "default_addr": b"Open circuit"}, [1, 21, 41]),
        ({"P1": 1, "P2": 0, "P3": 0, "P4": 0, "P5": 0, "P6": 5}, [0, 20, 80, 13005]),
        ({"raw_0": 0, "phys_0": 1, "raw_1": 20, "phys_1": 3, "interpolation": True}, [1, 2, 3, 3]),
    ],
    ids=["scale behind texts", "only a mark", "states", "scaled range", "rational", "table"],
)
def test_conversions_give_numbers_and_a_mark_for_no_value_gives_none(tmp_path, conversion, expected):
    signal = Signal(np.array([0, 10, 20, 255], "u1"), TIMES, name="x", conversion=conversion)
    assert series(Measurement(write_measurement(tmp_path / "a", [signal])))["x"][1] == pytest.approx(expected)


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_a_flag_may_have_a_state_named_invalid(tmp_path, version):
    conversion = {"val_0": 0, "text_0": "Invalid", "val_1": 1, "text_1": "Valid"}
    signal = Signal(np.array([0, 1, 1, 0], "u1"), TIMES, name="x", conversion=conversion)
    assert series(Measurement(write_measurement(tmp_path / "a", [signal], version=version)))["x"][1] == [0, 1, 1, 0]


def test_invalid_and_missing_samples_are_no_measurements(tmp_path):
    signal = Signal(np.array([1, 2, np.nan, -9999]), TIMES, name="x", invalidation_bits=np.array([0, 1, 0, 0], bool))
    assert series(Measurement(write_measurement(tmp_path / "a", [signal]), [-9999]))["x"] == ([0], [1])


def test_namesakes_stay_apart_and_only_numbers_over_time_are_signals(tmp_path):
    text = Signal(np.array([b"a"] * 4), TIMES, name="Comment", encoding="utf-8")
    by_angle = Signal(TIMES, TIMES, name="Pressure", master_metadata=("crank", 2))
    groups = [Signal(TIMES, TIMES, name="x"), text], [Signal(-TIMES, TIMES, name="x")], [by_angle]
    measurement = Measurement(write_measurement(tmp_path / "a", *groups))
    assert {name: values[-1] for name, (_, values) in series(measurement).items()} == {"group1.x": 3, "group2.x": -3}
    assert [signal.bare_name for signal in measurement.signals] == ["x", "x"]
    assert measurement.period == SECOND
    assert measurement.damage.remarks == ["left out 1 channel not recorded over time: Pressure"]


@pytest.mark.parametrize("lost", [0, 105])
@pytest.mark.parametrize("is_finalised", [True, False])
@pytest.mark.parametrize("names", ["a", "ab"], ids=["sorted", "mixed"])
def test_a_recording_that_was_cut_or_never_closed_gives_its_first_part(tmp_path, names, is_finalised, lost):
    path = write_streamed_measurement(tmp_path / "a", 100, names, is_finalised)
    path.write_bytes(path.read_bytes()[: -lost or None])
    measurement = Measurement(path)
    found = series(measurement)
    assert sorted(found) == list(names)
    for times, values in found.values():
        assert times == values == list(range(len(times))) and len(times) >= 100 - (lost + 9) // 10
    assert bool(measurement.damage.lines("record")) == bool(lost) or not is_finalised


def test_a_packed_measurement_reads_alike(tmp_path):
    path = write_measurement(tmp_path / "a", *two_rasters())
    (tmp_path / "b").write_bytes(gzip.compress(path.read_bytes()))
    assert series(Measurement(tmp_path / "b")) == series(Measurement(path))


@pytest.mark.parametrize(("version", "kind"), [("3.30", b"CC"), ("4.10", b"##CC")])
def test_a_lost_conversion_is_refused_since_raw_values_would_look_right(tmp_path, version, kind):
    path = write_measurement(tmp_path / "a", two_rasters()[0], version=version)
    before, _, after = path.read_bytes().rpartition(kind)
    path.write_bytes(before + bytes(len(kind)) + after)
    with pytest.raises(EdgevsError, match="in the blocks that describe its data"):
        Measurement(path)


@pytest.mark.filterwarnings("error")
def test_a_file_that_asammdf_cannot_open_leaves_no_traceback_behind(tmp_path):
    path = write_measurement(tmp_path / "a", *two_rasters())
    content = bytearray(path.read_bytes())
    content[content.index(b"##DG") + 56] = 3  # no size that a record's id can have
    path.write_bytes(content)
    with pytest.raises(EdgevsError, match="is a damaged MDF"):
        Measurement(path)
    gc.collect()


def test_links_that_run_in_a_circle_are_refused(tmp_path):
    path = write_measurement(tmp_path / "a", *two_rasters())
    content = bytearray(path.read_bytes())
    channel = content.index(b"##CN")
    content[channel + 24 : channel + 32] = channel.to_bytes(8, "little")
    path.write_bytes(content)
    with pytest.raises(EdgevsError, match=f"damaged at byte {channel:,}"):
        Measurement(path)


@pytest.mark.parametrize("name", ["CAN_ErrorCount", "CAN_FrameRate", "LIN_ErrorStatus.Count"])
def test_a_measurement_of_a_bus_is_no_bus_event_and_hides_no_other(tmp_path, name):
    path = write_measurement(tmp_path / "a.mf4", [Signal(TIMES, TIMES, name=each) for each in ("Oil", name)])
    assert [signal.name for signal in Measurement(path).signals] == ["Oil", name]
