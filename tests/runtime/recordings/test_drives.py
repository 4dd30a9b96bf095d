import csv

import numpy as np
import pandas as pd
import pytest
from support import final_values, without_ids

import edgevs
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.recordings.drives import open_drives


def dbc(path, *messages, extra=""):
    path.write_text("".join(f'BO_ {i} {name}: 1 X\n SG_ V : 0|8@1+ (1,0) [0|0] "" X\n' for i, name in messages) + extra)
    return path


def log(path, *frames, start=0):
    path.write_text("".join(f"({start + step / 10:.6f}) {frame}\n" for step in range(5) for frame in frames))
    return path


def test_the_same_id_on_two_buses_is_two_messages(tmp_path):
    drive, a = log(tmp_path / "l", "can0 001#0A", "can1 001#0B"), dbc(tmp_path / "a.dbc", (1, "M"))
    with pytest.raises(EdgevsError, match=r"unclear which bus.*--dbc can0=.*a.dbc or --dbc can1="):
        final_values(drive, a)
    assert final_values(drive, f"can1={a}") == {"M.V": 11}
    assert final_values(drive, f"can0={a}", f"can1={a}") == {"can0:M.V": 10, "can1:M.V": 11}
    assert [signal.name for signal in edgevs.inspect(drive, a).signals] == ["can0:M.V", "can1:M.V"]
    with pytest.raises(EdgevsError, match="no such bus, only can0, can1"):
        final_values(drive, f"can7={a}")


def test_a_database_goes_to_the_bus_that_has_most_of_its_ids(tmp_path):
    drive = log(tmp_path / "l", "can0 001#FF", "can1 001#01", "can1 002#02", "can1 003#03")
    assert final_values(drive, dbc(tmp_path / "a.dbc", (1, "A"), (2, "B"), (3, "C"))) == {"A.V": 1, "B.V": 2, "C.V": 3}


def test_two_senders_of_one_pgn_are_kept_apart(tmp_path, caplog):
    database = dbc(tmp_path / "a.dbc", (0x98FEF1FE, "M"), extra='BA_ "ProtocolType" "J1939";\n')
    drive = log(tmp_path / "l", "can0 18FEF100#01", "can0 0CFEF117#02", "can0 0CFEF117#FF")
    assert final_values(drive, database) == {"M@00.V": 1, "M@17.V": 2}
    assert "2 senders" in caplog.text


def test_a_database_that_matches_no_frame_shows_both_sides(tmp_path):
    with pytest.raises(EdgevsError, match=r"ids 123.*ids 001"):
        final_values(log(tmp_path / "l", "can0 123#00"), dbc(tmp_path / "a.dbc", (1, "M")))


def test_splits_are_joined_only_where_name_and_clock_run_on(tmp_path):
    for name, start in (("part9.log", 10), ("part10.log", 10.5), ("part11.log", 99), ("zebra.log", 99.5)):
        log(tmp_path / name, "can0 001#00", start=start)
    assert [len(drive.sources) for drive in open_drives(tmp_path, [])] == [2, 1, 1]


def test_decode_holds_values_and_leaves_cells_empty_before_the_first(tmp_path):
    (tmp_path / "l").write_text("(7.05) can0 001#05\n(7.20) can0 002#06\n(7.31) can0 001#07\n")
    database = dbc(tmp_path / "a.dbc", (1, "A"), (2, "=1+1"))
    for name in ("o.csv", "o.parquet"):
        assert edgevs.decode(tmp_path / "l", database, out=tmp_path / name) == 3
    rows = list(csv.reader((tmp_path / "o.csv").read_text().splitlines()))
    assert rows == [["time", "A.V", "'=1+1.V"], ["7.1", "5", ""], ["7.2", "5", "6"], ["7.3", "5", "6"]]
    assert pd.read_parquet(tmp_path / "o.parquet").fillna(-1).values.tolist() == [
        [7.1, 5, -1],
        [7.2, 5, 6],
        [7.3, 5, 6],
    ]
    with pytest.raises(EdgevsError, match="also an input"):
        edgevs.decode(tmp_path / "l", database, out=tmp_path / "l")


def two_runs(later_start):
    """The later has no `b` in its first rows, and no `c` at all."""
    times = np.arange(40) / 10
    earlier = pd.DataFrame({"time": times + 100, "a": times, "b": 7.0, "c": 8.0})
    return [earlier, pd.DataFrame({"time": times + later_start, "a": -times, "b": np.where(times < 1, np.nan, 9.0)})]


@pytest.mark.parametrize("later_start", [0, 100, 500])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_decoded_drives_read_back_without_the_values_of_the_one_before(tmp_path, later_start, suffix, caplog):
    once, twice = tmp_path / f"once.{suffix}", tmp_path / f"twice.{suffix}"
    edgevs.decode(two_runs(later_start), out=once)
    edgevs.decode(once, out=twice)
    assert twice.read_bytes() == once.read_bytes() and "one run" not in caplog.text


@pytest.mark.parametrize("later_start", [103.5, 104, 110])
def test_decode_warns_of_drives_that_its_output_cannot_keep_apart(tmp_path, later_start, caplog):
    edgevs.decode(two_runs(later_start), out=tmp_path / "o.csv")
    assert "DataFrame 2 begins" in caplog.text and "as one run" in caplog.text


def test_times_that_imply_absurdly_many_ticks_are_refused(tmp_path):
    (tmp_path / "t.csv").write_text("time,a\n" + "".join(f"{n * 10**7},{n}\n" for n in range(9)))
    with pytest.raises(EdgevsError, match="past the limit"):
        edgevs.decode(tmp_path / "t.csv", out=tmp_path / "o.csv", period=0.1)


def test_inspect_tells_kinds_rates_and_unknown_ids(car, tmp_path):
    lines = without_ids(car / "new.log", tmp_path / "l", "0C0").read_text().splitlines(True)
    kept = [line for n, line in enumerate(lines) if not (2000 < n < 3000 and " 0B0#" in line)]
    (tmp_path / "l").write_text("".join(kept) + lines[-1][:25] + "7FF#\noops\n")
    (tmp_path / "nameless.dbc").write_text(
        (car / "car.dbc").read_text().replace("Counter", "X").replace("Checksum", "Y")
    )
    found = edgevs.inspect(tmp_path / "l", tmp_path / "nameless.dbc")
    signals = {signal.name: signal for signal in found.signals}
    kinds = {"Shaft.Torque": "continuous", "Shaft.X": "counter", "Shaft.Y": "checksum", "Trip.Odometer": "ever-growing"}
    assert {name: signals[name].kind for name in kinds} == kinds
    assert (signals["Shaft.Torque"].rate, signals["Shaft.Torque"].gaps) == (pytest.approx(20, rel=0.01), 1)
    assert (found.frames, found.skipped, found.unknown_ids) == (len(kept) + 1, 1, {"can0": ["7FF"]})
    assert "Inverter.MotorSpeed" not in signals
    assert len(edgevs.inspect([], car / "car.dbc", filter=["temp"]).signals) == 4
