import gzip
from functools import partial
from importlib import import_module

import h5py
import numpy as np
import pandas as pd
import pytest
from support.instruments import (
    OIL,
    SECONDS,
    TORQUE,
    VECTORS,
    write_lvm,
    write_mat_5,
    write_mat_73,
    write_mcap,
    write_motec,
    write_tdms,
)

import edgevs
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.recordings import instruments
from edgevs_runtime.recordings.instruments import channels, isolation

WANTED = pd.DataFrame({"time": SECONDS, "Torque": TORQUE, "Oil": OIL})


@pytest.fixture
def in_this_process(monkeypatch):
    """It saves starting one for each file."""
    monkeypatch.setattr(instruments, "read_isolated", lambda module, path: import_module(module).read(path))


def decoded(path, **options):
    edgevs.decode(path, out=path.with_name("out.csv"), **options)
    table = pd.read_csv(path.with_name("out.csv"))
    return table.assign(time=(table.time - table.time[0]).round(3))


def assert_as_wanted(table):
    pd.testing.assert_frame_equal(table[list(WANTED)], WANTED, check_dtype=False)
    assert len(table.columns) == 3


@pytest.mark.parametrize("write", [write_mat_5, write_mat_73, write_tdms, write_mcap, write_motec, write_lvm])
def test_each_format_is_known_by_its_content_and_read_packed(tmp_path, write):
    write(tmp_path / "a")
    (tmp_path / "b").write_bytes(gzip.compress((tmp_path / "a").read_bytes()))
    assert_as_wanted(decoded(tmp_path / "b").rename(columns=lambda name: name.removeprefix("/bench.")))


STAMPS = [f"3/14/2024 9:00:{second:06.3f} AM" for second in SECONDS]
VARIABLES = {
    "a struct with its stamps as text too": {"meas": {"TimeStamp": STAMPS, **VECTORS}, "cell": "B7"},
    "a rate": {"Fs": 10.0, "Torque": TORQUE, "Oil": OIL},
    "day numbers": {**VECTORS, "Time": 739_000.5 + SECONDS / 86_400},
    "a time each": {"t_Torque": SECONDS, "Torque": TORQUE, "t_Oil": SECONDS, "Oil": OIL},
    "a struct each": {name: {"time": SECONDS, "signals": {"values": VECTORS[name]}} for name in ("Torque", "Oil")},
    "a scope": {"scope": {"time": SECONDS, "signals": [{"values": VECTORS[n], "label": n} for n in ("Torque", "Oil")]}},
    "ControlDesk": {
        "rec": {
            "X": {"Name": "Time", "Unit": "s", "Data": SECONDS},
            "Y": [{"Name": name, "Unit": "V", "Data": VECTORS[name]} for name in ("Torque", "Oil")],
        }
    },
    "a parameter beside them": {**VECTORS, "gains": np.arange(3.0) % 2},
}


@pytest.mark.parametrize("layout", VARIABLES)
@pytest.mark.parametrize("write", [partial(write_mat_5, do_compression=True), write_mat_73], ids=["7", "7.3"])
def test_matlabs_usual_layouts_read_alike(in_this_process, tmp_path, caplog, write, layout):
    write(tmp_path / "a", VARIABLES[layout])
    table = decoded(tmp_path / "a")
    assert_as_wanted(table.drop(columns="Time", errors="ignore"))
    assert ("left out 'gains'" in caplog.text) == ("gains" in VARIABLES[layout])


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_matrix_gives_a_signal_for_each_column(in_this_process, tmp_path, turn):
    write_mat_5(tmp_path / "a", {"t": SECONDS, "y": turn(np.column_stack([TORQUE, OIL]))})
    assert_as_wanted(decoded(tmp_path / "a").rename(columns={"y_1": "Torque", "y_2": "Oil"}))
    write_mat_5(tmp_path / "a", {"y": turn(WANTED.to_numpy())})
    assert_as_wanted(decoded(tmp_path / "a", time="y_1=s").rename(columns={"y_2": "Torque", "y_3": "Oil"}))


def test_objects_and_other_files_are_not_followed(in_this_process, tmp_path, caplog):
    write_mat_73(tmp_path / "other")
    write_mat_73(tmp_path / "a", {**VECTORS, "logsout": np.arange(6.0)})
    with h5py.File(tmp_path / "a", "r+") as file:
        file["logsout"].attrs["MATLAB_object_decode"] = 3
        file["linked"] = h5py.ExternalLink(tmp_path / "other", "Oil")
        file.create_dataset("outside", (40,), float, external=[(str(tmp_path / "other"), 0, 320)])
    assert_as_wanted(decoded(tmp_path / "a"))
    assert "'logsout' (an object" in caplog.text and "'outside' (kept in another file)" in caplog.text


def test_tdms_groups_keep_their_own_clocks_and_namesakes(in_this_process, tmp_path):
    start = np.datetime64("2025-05-14T10:00:00", "us")
    dates = start + (SECONDS[::2] * 1e6).astype("m8[us]")
    fast = {"wf_increment": 0.1, "wf_start_time": start - np.timedelta64(1, "s"), "wf_start_offset": 1.0}
    write_tdms(tmp_path / "a", [("A", "Temp", TORQUE, fast), ("B", "Stamp", dates, {}), ("B", "Temp", OIL[::2], {})])
    table = decoded(tmp_path / "a")
    assert table["A.Temp"].tolist() == TORQUE.tolist() and table["B.Temp"].tolist() == OIL[::2].repeat(2).tolist()


def test_mcap_gives_nested_fields_in_the_order_of_time(in_this_process, tmp_path, caplog):
    messages = [("/imu/raw", n / 10, {"a": {"x": n}, "v": [1, -n], "ok": n > 0, "id": "x"}) for n in (0, 2, 1, 3)]
    write_mcap(tmp_path / "a", [*messages, ("/camera", 0, b"\0\1")])
    table = decoded(tmp_path / "a")
    assert list(table) == ["time", "/imu/raw.a.x", "/imu/raw.v.0", "/imu/raw.v.1", "/imu/raw.ok"]
    assert table.to_numpy().tolist() == [[n / 10, n, 1, -n, n > 0] for n in range(4)] and "'/camera'" in caplog.text


def test_motec_values_are_scaled(tmp_path):
    write_motec(tmp_path / "a", [("P", "kPa", 5, np.arange(9, dtype="<i4") * 400, (3, 1, 4, 2))])
    assert decoded(tmp_path / "a").to_numpy().tolist() == [[n / 5, n + 3] for n in range(9)]
    assert edgevs.inspect(tmp_path / "a").signals[0].unit == "kPa"


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize(
    "style", [{"decimal": ","}, {"separator": ",", "segments": 4}, {"segments": 4, "restarts": True}]
)
def test_labviews_text_reads_alike_in_all_its_forms(tmp_path, caplog, x_columns, style):
    write_lvm(tmp_path / "a", x_columns, **style)
    assert_as_wanted(decoded(tmp_path / "a"))
    assert not caplog.text
    assert [signal.unit for signal in edgevs.inspect(tmp_path / "a").signals] == ["Nm", "Deg C"]


@pytest.mark.parametrize(("write", "lost"), [(write_tdms, 30), (write_mcap, 1500), (write_motec, 30), (write_lvm, 9)])
def test_a_file_that_was_cut_off_gives_its_start_and_says_so(in_this_process, tmp_path, caplog, write, lost):
    write(tmp_path / "a")
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-lost])
    assert decoded(tmp_path / "a").iloc[:10, 1].tolist() == TORQUE[:10].tolist()
    assert "damaged" in caplog.text or "ends before" in caplog.text


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    write_tdms(tmp_path / "a")
    monkeypatch.setattr(instruments, "find_spec", lambda name: None)
    with pytest.raises(EdgevsError, match=r'pip install "\.\[tdms\]"'):
        edgevs.inspect(tmp_path / "a")


def test_too_many_values_are_refused(tmp_path, monkeypatch):
    write_motec(tmp_path / "a")
    monkeypatch.setattr(channels, "MAX_VALUES", 50)
    with pytest.raises(EdgevsError, match="limit of 50 values"):
        edgevs.inspect(tmp_path / "a")


@pytest.mark.parametrize(("fault", "said"), [("import os; os.abort()", "crashed"), ("bytes(2**33)", "GB of memory")])
def test_a_reader_that_fails_badly_costs_one_line(tmp_path, monkeypatch, fault, said):
    (tmp_path / "faulty.py").write_text(f"def read(path):\n    {fault}\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(channels.Unreadable, match=said):
        isolation.read_isolated("faulty", tmp_path / "faulty.py")


def test_a_channel_that_is_faster_than_the_ticks_is_a_warning(tmp_path, caplog):
    raw, as_it_is = np.arange(50, dtype="<i2"), (0, 1, 1, 0)
    write_motec(tmp_path / "a", [("Damper", "mm", 50, raw, as_it_is), ("Oil", "C", 5, raw[:5], as_it_is)])
    assert decoded(tmp_path / "a").Damper[:10].tolist() == raw[::5].tolist()
    assert "only the last of several values of 'Damper'. A shorter --period" in caplog.text
