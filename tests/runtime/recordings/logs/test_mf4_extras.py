"""What an MF4 holds beside its frames: databases, and a logger's own channels."""

import random
import sys

import numpy as np
import pandas as pd
import pytest
from asammdf import MDF, Signal
from support.mdf import START, write_unfinalised_log
from support.messages import message

import edgevs
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.frames import SECOND, Frame
from edgevs_runtime.recordings import drives, measurements
from edgevs_runtime.recordings.drives import load_databases, open_drives

DBC = message(0x123, "Inverter", 8, "Speed : 0|16@1+ (0.5,0)")


def write_log(path, attachments=(), channels=(), **options):
    """At n tenths of a second, the speed is n."""
    frames = [Frame(START * SECOND + n * 50_000, "1", 0x123, n.to_bytes(8, "little")) for n in range(41)]
    with MDF(write_unfinalised_log(path.with_name("raw.mf4"), frames), process_bus_logging=False) as mdf:
        for name, text in attachments:
            mdf.attach(text.encode(), name, **options)
        for channel in channels:
            mdf.append([channel])
        mdf.save(path, overwrite=True)
    path.with_name("raw.mf4").unlink()
    return path


def names_in(*files, dbc=()):
    return [signal.name for signal in edgevs.inspect(files, dbc).signals]


def rotor(start=0.03, stop=2.5):
    times = np.arange(start, stop, 0.1)
    return Signal(70 + np.arange(len(times)), times, name="Rotor", unit="degC")


@pytest.mark.parametrize("compression", [False, True])
def test_a_log_is_decoded_with_the_database_that_it_carries(tmp_path, compression):
    attachments = [("notes.txt", "BO_"), ("C:\\cars\\car.DBC", DBC)]
    log = write_log(tmp_path / "a.mf4", attachments, compression=compression)
    edgevs.decode(tmp_path, out=tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["Inverter.Speed"].tolist() == list(range(21))
    assert names_in(log, dbc=log) == names_in(log, dbc=f"1={log}/car.DBC") == ["Inverter.Speed"]


def test_a_database_that_is_named_goes_before_one_that_is_carried(tmp_path):
    (tmp_path / "new.dbc").write_text(DBC.replace("Speed", "Rpm"))
    assert names_in(write_log(tmp_path / "a.mf4", [("car.dbc", DBC)]), dbc=tmp_path / "new.dbc") == ["Inverter.Rpm"]


def test_logs_that_carry_different_databases_are_refused(tmp_path):
    logs = [write_log(tmp_path / f"{n}.mf4", [("car.dbc", DBC.replace("0.5", n))]) for n in "12"]
    with pytest.raises(EdgevsError, match="carry different databases"):
        names_in(*logs)
    with pytest.raises(EdgevsError, match=r"no such database. It has: car\.dbc"):
        names_in(*logs, dbc=logs[0] / "other.dbc")


@pytest.mark.parametrize("compression", [False, True])
def test_a_damaged_attachment_gives_the_database_or_one_line(tmp_path, compression):
    log = write_log(tmp_path / "a.mf4", [("car.dbc", DBC)], compression=compression)
    content, chance, refusals = log.read_bytes(), random.Random(0), 0
    (whole,) = load_databases([], log)
    for _ in range(60):
        damaged = bytearray(content)
        damaged[content.index(b"##AT") + chance.randrange(160)] ^= 1 << chance.randrange(8)
        log.write_bytes(damaged)
        try:
            assert [database.signals for database in load_databases([], log)] in ([whole.signals], [])
        except EdgevsError as error:
            refusals += "\n" not in str(error)
    assert refusals > 20


@pytest.mark.parametrize("at_once", [3, 1000])
def test_a_loggers_own_channel_is_read_with_the_frames(tmp_path, monkeypatch, at_once):
    monkeypatch.setattr(measurements, "_SAMPLES_AT_ONCE", at_once)
    monkeypatch.setattr(drives, "_FRAMES_AT_ONCE", at_once)
    log = write_log(tmp_path / "a.mf4", [("car.dbc", DBC)], [rotor()])
    edgevs.decode(log, out=tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table) == ["time", "Inverter.Speed", "Rotor"]
    assert table["Inverter.Speed"].tolist() == [*range(21), 20, 20, 20, 20]
    np.testing.assert_array_equal(table["Rotor"], [np.nan, *range(70, 94)])
    (drive,) = open_drives(log, load_databases(log))
    (_, speeds), (times, temperatures) = drive.series(["Inverter.Speed", "Rotor"])
    assert len(speeds) == 41 and (times[0], temperatures.tolist()) == (START * SECOND + 30_000, list(range(70, 95)))


def test_without_asammdf_the_frames_are_read_and_the_loss_is_said(tmp_path, monkeypatch, caplog):
    log = write_log(tmp_path / "a.mf4", [("car.dbc", DBC)], [rotor()])
    monkeypatch.setitem(sys.modules, "asammdf", None)
    assert names_in(log) == ["Inverter.Speed"]
    assert "not its other channels" in caplog.text and "asammdf" in caplog.text
