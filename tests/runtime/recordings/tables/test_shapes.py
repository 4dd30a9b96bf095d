import contextlib
import random
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

import edgevs
from edgevs_runtime.base.errors import EdgevsError

WIDE = pd.DataFrame({"time": np.arange(30) / 20, "Speed": np.arange(30) % 7 + 0.5, "Oil": 90 + np.arange(30) % 4})
MELTED = WIDE.melt("time")
INTERLEAVED = MELTED.sort_values("time", kind="stable")


def decoded(path, content=None, **options):
    if content is not None:
        path.write_text(content if isinstance(content, str) else content.to_csv(index=False), "utf-8")
    edgevs.decode(path, out=path.with_name("out.csv"), **options)
    return pd.read_csv(path.with_name("out.csv"))


def paired(*names):
    return WIDE[["time", "Speed", "time", "Oil"]].set_axis(names, axis=1)


SHAPES = {
    "one signal after the other": MELTED,
    "one time after the other": INTERLEAVED,
    "columns with no telling names": INTERLEAVED.set_axis(["time", "what", "x"], axis=1),
    "the name first": INTERLEAVED.set_axis(["sample_time", "PID", "Wert"], axis=1)[["PID", "sample_time", "Wert"]],
    "units and a message": INTERLEAVED.assign(unit="V", message="M"),
    "a time column each": paired("t_Speed[s]", "Speed", "t_Oil[s]", "Oil"),
    "a unit spelt in two ways": INTERLEAVED.assign(unit=["rpm", "V", "RPM", None] * 15),
    "time columns after their signals": paired("Speed_time", "Speed", "Oil_time", "Oil").iloc[:, [1, 0, 3, 2]],
    "one name for all time columns": paired("Time", "Speed", "Time", "Oil"),
    "numbered time columns": paired("time1", "Speed", "time2", "Oil"),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_ticks_and_is_said(tmp_path, caplog, shape):
    pd.testing.assert_frame_equal(decoded(tmp_path / "t.csv", SHAPES[shape]), WIDE)
    assert "--shape wide" in caplog.text


def test_the_shape_can_be_given(tmp_path):
    by_number = MELTED.replace({"Speed": 12, "Oil": 5}).set_axis(["time", "a", "b"], axis=1)
    assert decoded(tmp_path / "t.csv", by_number, shape="long=a,b")["12"].tolist() == WIDE.Speed.tolist()
    assert list(decoded(tmp_path / "t.csv", INTERLEAVED, shape="wide")) == ["time", "value"]
    table = decoded(tmp_path / "t.csv", paired("x", "Speed", "y", "Oil"), shape="paired", time="x=s")
    pd.testing.assert_frame_equal(table, WIDE)


def test_one_name_in_two_messages_or_units_is_two_signals(tmp_path):
    rows = [("A", "Temp", 1, "C"), ("B", "Temp", 2, "C"), ("A", "Speed", 3, "mph"), ("A", "Speed", 4, "km/h")]
    text = "".join(f"{time},{','.join(map(str, row))}\n" for time in range(9) for row in rows)
    last = decoded(tmp_path / "t.csv", "time,message,signal,value,unit\n" + text).iloc[-1].to_dict()
    assert last == {"time": 8, "A.Temp": 1, "B.Temp": 2, "A.Speed [mph]": 3, "A.Speed [km/h]": 4}


def test_rows_of_several_values_for_each_of_several_sensors(tmp_path):
    text = "".join(f"{time},FL,1,2\n{time},FR,3,4\n" for time in range(9))
    last = decoded(tmp_path / "t.csv", "time,wheel,speed,temp\n" + text).iloc[-1].to_dict()
    assert last == {"time": 8, "FL.speed": 1, "FL.temp": 2, "FR.speed": 3, "FR.temp": 4}


def test_each_signal_goes_by_its_own_time_column(tmp_path):
    text = "Time,fast,,Zeit [ms],slow\n" + "".join(
        f"{row / 10},{row},," + (f"{row * 500},{row}\n" if row < 4 else ",\n") for row in range(20)
    )
    table = decoded(tmp_path / "t.csv", text)
    assert (table.fast.tolist(), table.slow.tolist()) == (list(range(20)), [row // 5 for row in range(20)])


@pytest.mark.parametrize(
    "table",
    [
        WIDE.assign(mode=["idle"] * 10 + ["run"] * 20),
        WIDE[["time", "Speed"]].assign(name=["warm-up"] * 10 + ["test"] * 20),
        WIDE.assign(**{"Lap Time": WIDE.time % 1, "Lap": 3}),
        WIDE.assign(**{"GPS Time": WIDE.time + 5000, "GPS Speed": 9}),
        WIDE.assign(**{"Engine run time (s)": np.arange(30) // 4, "rpm": 900}),
    ],
    ids=["a mode in words", "a step's name", "a lap time", "a receiver's time", "a running time"],
)
def test_a_wide_table_is_not_taken_for_another_shape(tmp_path, table):
    pd.testing.assert_frame_equal(decoded(tmp_path / "t.csv", table), table.select_dtypes("number"))


def test_off_and_on_are_0_and_1_unless_there_is_a_third_word(tmp_path, caplog):
    table = decoded(
        tmp_path / "t.csv",
        "time,fan,ok,light\n"
        + "".join(f"{n},Off,yes,On\n{n}.5,ON,No,{'Auto' if n < 3 else 'Off'}\n" for n in range(9)),
    )
    assert (list(table), table.fan[:2].tolist(), table.ok[:2].tolist()) == (["time", "fan", "ok"], [0, 1], [1, 0])
    assert "'light' (line 3 ('Auto'))" in caplog.text


def workbook(path, clock):
    book = openpyxl.Workbook()
    book.active.title = "Notes"
    for row in range(5):
        book.active.append([row, 2 * row])
    sheet = book.create_sheet("Data")
    for row in (["Bench 3"], [], ["Time", "Torque", "Fan"], [None, "Nm"]):
        sheet.append(row)
    for row in range(30):
        sheet.append([clock(row), 1.125 * row, True if row % 2 else None])
    book.save(path)
    return path


@pytest.mark.parametrize(
    "clock",
    [
        lambda row: row / 2,
        lambda row: timedelta(seconds=row / 2),
        lambda row: datetime(2024, 3, 1, 23, 59, 55) + timedelta(seconds=row / 2),
        lambda row: datetime(2024, 3, 1) + timedelta(seconds=row / 2),
        lambda row: (datetime(2024, 3, 1, 9) + timedelta(seconds=row / 2)).time(),
    ],
    ids=["seconds", "durations", "dates", "dates from midnight", "times of day"],
)
def test_a_workbook_gives_its_fullest_sheet(tmp_path, caplog, clock):
    table = decoded(workbook(tmp_path / "t.xlsx", clock))
    assert table.Torque.tolist() == [1.125 * row for row in range(30)] and np.diff(table.time) == pytest.approx(0.5)
    assert "only its sheet 'Data' is read, and not 'Notes'" in caplog.text
    assert [(s.name, s.unit) for s in edgevs.inspect(tmp_path / "t.xlsx").signals] == [("Torque", "Nm"), ("Fan", "")]
    assert decoded(tmp_path / "t.xlsx", sheet="notes").column2.tolist() == [0, 2, 4, 6, 8]


def damaged(content, chance):
    content = bytearray(content)
    for _ in range(chance.choice([1, 2, 8])):
        place = chance.randrange(len(content) or 1)
        pieces = [b"", chance.randbytes(1), chance.choice([b",", b"\n", b'"', b":", b"-", b"e99", b"9" * 30])]
        content[place : place + chance.choice([0, 1, 1, 40, 1000])] = chance.choice(pieces)
    return bytes(content)


def test_a_damaged_table_gives_data_or_one_line(tmp_path):
    dates = pd.Timestamp("2024-03-14") + pd.to_timedelta(WIDE.time, "s")
    clocks = [dates, dates.dt.strftime("%M:%S.%f"), dates.dt.strftime("%m/%d/%Y %H:%M:%S.%f"), 95959 + WIDE.time]
    tables = [INTERLEAVED, SHAPES["a time column each"], *(WIDE.assign(time=clock) for clock in clocks)]
    samples = [table.to_csv(index=False).encode() for table in tables]
    samples += [WIDE.to_parquet(), workbook(tmp_path / "t.xlsx", float).read_bytes()]
    chance, survivors = random.Random(0), 0
    for sample in samples * 10:
        (tmp_path / "t").write_bytes(damaged(sample, chance))
        with contextlib.suppress(EdgevsError):
            survivors += edgevs.decode(tmp_path / "t", out=tmp_path / "out.csv") > 0
    assert survivors > 30
