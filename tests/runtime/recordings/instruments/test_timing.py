"""Channels whose times follow from a stated start and rate."""

from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from nptdms import ChannelObject, GroupObject, TdmsWriter
from support.instruments import OIL, SECONDS, TORQUE, write_mat_5, write_mat_73

import edgevs
from edgevs_runtime.recordings import instruments
from edgevs_runtime.recordings.instruments import tdms


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setattr(instruments, "read_isolated", lambda module, path: import_module(module).read(path))


def decoded(path):
    edgevs.decode(path, out=path.with_name("out.csv"))
    return pd.read_csv(path.with_name("out.csv"))


def at(seconds, day="2025-05-14"):
    return {"wf_start_time": np.datetime64(day, "us") + np.timedelta64(seconds, "s"), "wf_increment": 0.5}


def write_waveforms(path, *segments):
    """Each is a number of values, and the properties that come with them."""
    with TdmsWriter(path) as writer:
        for count, properties in segments:
            writer.write_segment([ChannelObject("rig", "a", np.arange(float(count)), properties)])


DAY = pd.Timestamp("2025-05-14").timestamp()
APPENDED = {
    "a later start": ([(2, at(0)), (2, at(60))], DAY, [0, 0.5, 60, 60.5]),
    "after segments that state nothing": ([(1, at(0)), (1, {}), (1, at(60)), (1, {})], DAY, [0, 0.5, 60, 60.5]),
    "a later offset": ([(2, at(0) | {"wf_start_offset": 0.0}), (2, {"wf_start_offset": 9.0})], DAY, [0, 0.5, 9, 9.5]),
    "a relative start": ([(2, at(5, "1904-01-01")), (2, at(65, "1904-01-01"))], 0, [0, 0.5, 60, 60.5]),
    "another step": ([(2, at(0)), (2, {"wf_increment": 2.0})], DAY, [0, 0.5, 1, 3]),
    "the same start again": ([(2, at(0)), (2, at(0))], DAY, [0, 0.5, 1, 1.5]),
    "a start for each block": ([(2, at(0)), (2, at(1))], DAY, [0, 0.5, 1, 1.5]),
    "stated late": ([(2, {}), (2, at(0))], DAY, [0, 0.5, 1, 1.5]),
    "corrected afterwards": ([(4, at(60)), (0, at(0))], DAY, [0, 0.5, 1, 1.5]),
}


@pytest.mark.parametrize("case", APPENDED)
def test_each_waveform_of_a_channel_keeps_its_own_start_and_step(tmp_path, case):
    segments, origin, seconds = APPENDED[case]
    write_waveforms(tmp_path / "a.tdms", *segments)
    (channel,) = tdms.read(tmp_path / "a.tdms").channels
    assert (channel.times / 1e6 - origin).tolist() == seconds


def test_the_gap_before_an_appended_waveform_is_in_what_is_decoded(tmp_path):
    write_waveforms(tmp_path / "a.tdms", (20, at(0)), (20, at(3600)))
    assert (decoded(tmp_path / "a.tdms")["time"] - DAY).tolist() == [s + n / 2 for s in (0, 3600) for n in range(20)]


RATES = {
    "a struct each": {"fast": {"Fs": 10.0, "Torque": TORQUE}, "slow": {"Fs": 5.0, "Oil": OIL}},
    "signals as structs": {"Torque": {"Fs": 10.0, "data": TORQUE}, "Oil": {"dt": 0.2, "data": OIL}},
    "labelled": {"ch": [{"name": "Torque", "Fs": 10.0, "data": TORQUE}, {"name": "Oil", "Fs": 5.0, "data": OIL}]},
    "rates by name": {"Fs_Torque": 10.0, "Torque": TORQUE, "OilFs": 5.0, "Oil": OIL},
    "one exception": {"Fs": 10.0, "Torque": TORQUE, "Fs_Oil": 5.0, "Oil": OIL},
    "beside a clock": {"t": SECONDS, "Fs": 10.0, "Torque": TORQUE, "slow": {"Fs": 5.0, "Oil": OIL}},
}


def assert_at_their_rates(table):
    assert table["time"].iloc[:40].tolist() == pytest.approx(SECONDS)
    assert table["Torque"].iloc[:40].tolist() == TORQUE.tolist()
    assert table["Oil"].iloc[::2].tolist() == OIL.tolist()


@pytest.mark.parametrize("layout", RATES)
@pytest.mark.parametrize("write", [write_mat_5, write_mat_73])
def test_vectors_of_one_length_keep_their_own_rates(tmp_path, write, layout):
    write(tmp_path / "a", RATES[layout])
    assert_at_their_rates(decoded(tmp_path / "a"))


def test_groups_keep_their_own_rates(tmp_path):
    with TdmsWriter(tmp_path / "a") as writer:
        for name, rate, values in [("Torque", 10, TORQUE), ("Oil", 5, OIL)]:
            group = GroupObject(f"at {rate}", {"Sample rate": rate})
            writer.write_segment([group, ChannelObject(group.group, name, values)])
    assert_at_their_rates(decoded(tmp_path / "a"))


def test_rates_that_name_no_signal_are_warned_of(tmp_path, caplog):
    write_mat_5(tmp_path / "a", {"Fs1": 10.0, "Fs2": 5.0, "Torque": TORQUE, "Oil": OIL})
    decoded(tmp_path / "a")
    assert "none clearly for 'Torque', 'Oil'" in caplog.text
