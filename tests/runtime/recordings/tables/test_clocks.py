import logging
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import edgevs
from edgevs_runtime.base.errors import EdgevsError

ROWS = range(40)
START = datetime(2024, 3, 14, 23, 59, 58)  # a minute, an hour and a day end after 20 rows


def at(row):
    return START + timedelta(seconds=row / 10)


def decoded(tmp_path, header, cell, **options):
    (tmp_path / "t.csv").write_text(f"{header}\n" + "".join(f"{cell(row)},{row % 7}\n" for row in ROWS), "utf-8")
    edgevs.decode(tmp_path / "t.csv", out=tmp_path / "out.csv", **options)
    return pd.read_csv(tmp_path / "out.csv")


TENTHS_OF_A_SECOND = {
    "Time (msec),a": lambda row: 100 * row,
    "Time in milliseconds,a": lambda row: 100 * row,
    "timeMs,a": lambda row: 100 * row,
    "Time (ms since boot),a": lambda row: 100 * row,
    "TimeUS,a": lambda row: 100_000 * row,
    "micros,a": lambda row: 100_000 * row,
    "ms,a": lambda row: 100 * row,
    "Time [10ms],a": lambda row: 10 * row,
    "Zeit [1/100 s],a": lambda row: 10 * row,
    "Time,a\nmsec,V": lambda row: 100 * row,
    "Interval,a\nms,V": lambda row: 100 * row,
    "Session Time,a": lambda row: row / 10,
    "Messzeit,a": lambda row: row / 10,
    "时间,a": lambda row: row / 10,
    "Test_Time(s),a": lambda row: row / 10,
    "%time,a": lambda row: 1_710_000_000 * 10**9 + row * 10**8,
    "UTC,a": lambda row: f"{at(row):%H%M%S.%f}",
    "time,a": lambda row: f"{at(row):%H%M%S%f}"[:-3],
    "stamp,a": lambda row: f"{at(row):%Y%m%d%H%M%S.%f}"[:-5],
    "Time,a": lambda row: f"{at(row):%M:%S.%f}",
    "Clock,a": lambda row: f"{at(row):%H:%M:%S:%f}"[:-3],
    "When,a": lambda row: f"{at(row):%I:%M:%S.%f %p}",
    "Lap,a": lambda row: f"{58 + row / 10:.1f}" if row < 20 else f"1:{row / 10 - 2:04.1f}",
    "Time,Date,a": lambda row: f"{at(row):%H:%M:%S.%f,%d.%m.%Y}",
    "ts,a": lambda row: 1_710_000_000_000 + 100 * row,
    "Uhrzeit,a": lambda row: f"{at(row):%H.%M.%S.%f}",
    "Aika,a": lambda row: f"{at(row):%d.%m.%Y %H.%M.%S.%f}",
    "Elapsed,a": lambda row: pd.Timedelta(milliseconds=100 * row),
    "Times,a": lambda row: f"{row / 10:g} sec",
    "Hour,Min,Sec,a": lambda row: f"{at(row):%H,%M,%S.%f}",
    "Year,Month,Day,Hour,Minute,Second,ms,a": lambda row: f"{at(row):%y,%m,%d,%H,%M,%S},{row % 10 * 100}",
    "X_Value,a": lambda row: row / 10,
    "sec,nanosec,a": lambda row: f"{1_710_000_000 + row // 10},{row % 10 * 10**8}",
    "Date,Time,ms,a": lambda row: f"{at(row):%Y-%m-%d,%H:%M:%S},{row % 10 * 100}",
    "GPS Time,Device Time,a": lambda row: f"{at(row):%a %b %d %H:%M:%S GMT+02:00 %Y},{at(row):%d-%b-%Y %H:%M:%S.%f}",
}


@pytest.mark.parametrize("header", TENTHS_OF_A_SECOND)
def test_a_clock_is_found_under_any_usual_name_and_form(tmp_path, header):
    table = decoded(tmp_path, header, TENTHS_OF_A_SECOND[header])
    assert list(table) == ["time", "a"] and table.a.tolist() == [row % 7 for row in ROWS]
    assert np.diff(table.time) == pytest.approx(0.1, abs=1e-6)


def test_a_zone_after_gmt_has_its_usual_sign(tmp_path):
    table = decoded(tmp_path, "t,a", lambda row: f"Thu Jan 01 02:00:{row:02} GMT+02:00 1970")
    assert table.time.tolist() == list(ROWS)


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Injection Time (ms),a", lambda row: 2 + row % 5),
        ("b,Run time (s),a", lambda row: f"{row % 3},{row // 10}"),
        ("T [°C],a", lambda row: 20 + row),
        ("Timing advance,a", lambda row: row % 4),
    ],
)
def test_a_signal_with_a_name_like_a_clocks_stays_a_signal(tmp_path, header, cell):
    table = decoded(tmp_path, header, cell)
    assert list(table) == ["time", *header.split(",")] and table.time.tolist() == list(ROWS)


def test_a_run_of_seconds_with_a_gap_is_no_time_of_day(tmp_path):
    table = decoded(tmp_path, "time,a", lambda row: row + 80 * (row >= 20))
    assert table.time.iloc[-1] == 119


@pytest.mark.parametrize(
    ("header", "cell", "said", "level"),
    [
        ("Session Time,a", lambda row: row / 10, "clock is taken to be 'Session Time'", logging.WARNING),
        ("time,a", lambda row: row / 10, "'time' is read as seconds", logging.INFO),
        ("time,a", lambda row: row * 20, "a row every 20 s", logging.WARNING),
        ("x,a", lambda row: row * 20, "no clock, so each row is a tick, though 'x' rises evenly", logging.WARNING),
        ("x,a", lambda row: row % 2, "no clock", logging.INFO),
    ],
)
def test_each_guess_is_said_with_its_option(tmp_path, caplog, header, cell, said, level):
    caplog.set_level(logging.INFO, "edgevs")
    decoded(tmp_path, header, cell)
    assert [r.levelno for r in caplog.records if said in r.message and "--time" in r.message] == [level]
    assert any(said in guess for guess in edgevs.inspect(tmp_path / "t.csv").drives[0].guesses)


@pytest.mark.parametrize(
    ("header", "cell", "time", "step"),
    [
        ("x,a", lambda row: row * 20, "x=ms", 0.02),
        ("Time [s],a", lambda row: row * 20, "time=10us", 0.0002),
        ("time,a", lambda row: row * 20, "none", 1),
        ("U=f(t),a", lambda row: row / 2, "U=f(t)=s", 0.5),
        ("t,ms,a", lambda row: f"{row // 4},{row % 4 * 250}", "t+ms=s", 0.25),
        ("t,a", lambda row: f"10:{row:02}", "t=mm:ss", 1),
        ("Date,Time,a", lambda row: f"01/02/2024,10:00:{row:02}", "Date=day-first", 1),
    ],
)
def test_the_option_overrides_the_guess_and_nothing_is_left_to_say(tmp_path, header, cell, time, step):
    assert np.diff(decoded(tmp_path, header, cell, time=time).time) == pytest.approx(step)
    assert edgevs.inspect(tmp_path / "t.csv", time=time).drives[0].guesses == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time": "Zeit"}, "fits no table. The columns of .* are: time, a"),
        ({"time": "time=fortnights"}, "A unit is s, ms"),
        ({"shape": "long"}, "fits no table"),
        ({"shape": "tall"}, "write wide, paired, long"),
        ({"sheet": "Data"}, "no workbook"),
    ],
)
def test_an_option_that_fits_no_file_is_refused(tmp_path, options, cause):
    with pytest.raises(EdgevsError, match=cause):
        decoded(tmp_path, "time,a", lambda row: row, **options)
