"""Which of several clocks is taken, and which tick each row gets."""

import logging

import numpy as np
import pandas as pd
import pytest

import edgevs
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.recordings.drives import open_drives

ROWS = np.arange(120)
A = ROWS % 7 + 0.5


def dates(seconds, start="2025-03-17 09:12:05", form="%Y-%m-%d %H:%M:%S"):
    return (pd.Timestamp(start) + pd.to_timedelta(seconds, "s")).strftime(form)


def decoded(tmp_path, columns, **options):
    pd.DataFrame(columns).to_csv(tmp_path / "t.csv", index=False)
    edgevs.decode(tmp_path / "t.csv", out=tmp_path / "out.csv", **options)
    return pd.read_csv(tmp_path / "out.csv")


def warnings_in(caplog):
    return " ".join(record.message for record in caplog.records if record.levelno >= logging.WARNING)


SPRING = dates(ROWS + 3600 * (ROWS >= 60), "2025-03-30 01:59:00")
AUTUMN = dates(ROWS - 3600 * (ROWS >= 60), "2025-10-26 02:59:00")
A_ROW_A_SECOND = {
    "a step's time before the test's": {"Time": ROWS % 50, "Total Time": ROWS},
    "Arbin": {"Data_Point": ROWS, "Step_Time(s)": ROWS % 100, "Test_Time(s)": ROWS + 0.001 * (ROWS % 3)},
    "Maccor": {"Rec#": ROWS, "Step (Min)": ROWS % 100 / 60, "Test (Min)": ROWS / 60},
    "Maccor, with days": {
        "StepTime": dates(ROWS % 9, "2025", "  0d %X"),
        "TestTime": dates(ROWS, "2025-01-02 23:59", "%dd %X.00"),
    },
    "BioLogic": {"step time/s": ROWS % 70, "time/s": ROWS + 0.0002},
    "Novonix": {"Date and Time": dates(ROWS, form="%m/%d/%Y %I:%M:%S %p"), "Run Time (h)": (ROWS / 3600).round(7)},
    "a step's time beside a date": {"Time": ROWS % 50, "Date": dates(ROWS)},
    "a step's time beside Unix times": {"t": ROWS % 50, "DateTime": ROWS + 1_700_000_000},
    "summer time begins": {"Date": SPRING, "Elapsed": ROWS},
    "summer time ends": {"Date": AUTUMN, "Run time [s]": ROWS},
    "summer time begins, and there is no other clock": {"Date": SPRING},
    "summer time ends, and there is no other clock": {"Date": AUTUMN},
    "an ambiguous date": {"Date": dates(ROWS, "2025-04-09", "%d/%m/%Y %X"), "Test_Time": ROWS},
    "a date alone": {"Date": dates(ROWS, "2025-04-19 23:59", "%F"), "Run time": ROWS},
    "milliseconds that do not say so": {"Time": ROWS * 1000, "Date": dates(ROWS)},
    "minutes only": {"Date": dates(ROWS, "2025-04-19", "%F %H:%M"), "Run time": ROWS},
    "a stray stamp ahead": {"time": np.where(ROWS == 30, 2555, ROWS)},
    "stray stamps behind": {"time": np.where((ROWS == 30) | (ROWS == 31), 0, ROWS + 500)},
    "a stray first stamp": {"time": np.where(ROWS == 0, 0, ROWS + 1.7e9)},
    "a stray last stamp": {"time": np.where(ROWS == 119, 0, ROWS + 500)},
    "Spanish": {"Fecha": dates(ROWS, "2024-08-14 23:59", "%d-ago.-%Y %X")},
    "Spanish, in full": {"Fecha": dates(ROWS, "2024-08-14 13:00", "%d de agosto de %Y %I:%M:%S p. m.")},
    "German": {"Datum": dates(ROWS, "2024-03-14 23:59", "%d. März %Y"), "Zeit": dates(ROWS, "2024-03-14 23:59", "%X")},
    "French": {"Date": dates(ROWS, "2024-07-14", "%d juil. %y %X")},
    "Japanese": {"日時": dates(ROWS, form="%Y年%m月%d日 %X")},
    "days as .NET writes them": {
        "Elapsed": [
            text.removeprefix("0.")
            for text in dates(ROWS, "2025-01-04 23:59", "%w.%X").str.replace("0.", "1.").str.replace("6.", "0.")
        ]
    },
    "an unnamed index": {"": ROWS + 0.5},
}


@pytest.mark.parametrize("kind", A_ROW_A_SECOND)
def test_the_clock_that_runs_on_is_taken(tmp_path, kind):
    table = decoded(tmp_path, {**A_ROW_A_SECOND[kind], "a": A})
    assert table.a.tolist() == A.tolist() and np.diff(table.time) == pytest.approx(1)


def test_an_elapsed_time_is_taken_where_whole_seconds_would_blur_the_step(tmp_path):
    table = decoded(
        tmp_path, {"Date and Time": dates(1.3 * ROWS), "Run Time (h)": (1.3 * ROWS / 3600).round(7), "a": A}
    )
    assert table.a.tolist() == A.tolist() and np.diff(table.time) == pytest.approx(1.3)


def test_a_restart_late_in_a_long_table_counts(tmp_path, monkeypatch):
    monkeypatch.setattr("edgevs_runtime.recordings.tables.data_frames.CELLS_AT_ONCE", 90)
    table = pd.DataFrame({"Time": ROWS % 100, "Total Time": ROWS, "a": A})
    assert [signal.name for signal in edgevs.inspect(table).signals] == ["Time", "a"]


def test_a_real_gap_is_not_hidden_by_a_running_time(tmp_path):
    table = decoded(tmp_path, {"time": ROWS + 500 * (ROWS >= 60), "Run time": ROWS, "a": A})
    assert table.time.iloc[-1] == 619 and len(table) == 120


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        (
            {"Time": ROWS, "Timestamp": ROWS / 2},
            "'Timestamp' is as likely and tells another time. Choose one with --time",
        ),
        ({"time": ROWS % 20}, "cuts it into 6 segments, by 5 steps back"),
        ({"time": ROWS + 100 * (ROWS // 30)}, "cuts it into 4 segments"),
        ({"time": ROWS - (ROWS >= 50)}, "leaves out 1 of 120"),
        ({"time": np.where(ROWS == 30, 2555, ROWS)}, "1 stray time, the first in row 31"),
        ({"time": ROWS, "Amps": A, "State": ["C", "D"] * 60}, "'Amps' has no sign"),
        ({"Date": SPRING}, "summer time"),
        ({"Date": dates(ROWS // 5)}, "spread evenly"),
    ],
)
def test_what_is_in_doubt_or_lost_is_a_warning(tmp_path, caplog, columns, said):
    decoded(tmp_path, {**columns, "a": A})
    assert said in warnings_in(caplog)


def test_a_clock_that_a_spreadsheet_rounded_away_is_refused(tmp_path):
    with pytest.raises(EdgevsError, match="all the same"):
        decoded(tmp_path, {"time": ["1.71E+09"] * 120, "a": A})


@pytest.mark.parametrize("seed", range(12))
def test_a_regular_clock_has_one_tick_for_each_row(seed):
    chance = np.random.default_rng(seed)
    rate, rows = [1024, 3, 60, 2048, 7.3, 0.99][seed % 6], np.arange(20_000)
    jitter = chance.uniform(-0.2, 0.2, len(rows)) * (seed >= 6)
    times = (chance.choice([0, 1.7e9]) + (rows + chance.random() + jitter) / rate).round(6 if rate > 100 else 3)
    (drive,) = open_drives(pd.DataFrame({"time": times, "a": rows}), [])
    period = drive.sources[0].survey.period
    assert np.concatenate([ticks.values[:, 0] for ticks in drive.ticks(["a"], period)]).tolist() == rows.tolist()
    assert period == pytest.approx(1e6 / rate, rel=6e-4)


@pytest.mark.parametrize(("rate", "resolution"), [(5, 1), (1.5, 1), (7.3, 1), (1, 60), (400, 0.01)])
def test_rows_that_share_a_coarse_stamp_each_get_a_tick(tmp_path, rate, resolution):
    rows = np.arange(300)
    table = decoded(tmp_path, {"time": np.floor((rows + 2) / rate / resolution + 1e-9) * resolution, "a": rows})
    assert table.a.tolist() == rows.tolist() and np.diff(table.time) == pytest.approx(1 / rate, rel=0.02)


def test_no_row_is_lost_where_each_stamp_has_another_number_of_them(tmp_path):
    stamps = np.arange(100).repeat(np.random.default_rng(0).integers(2, 9, 100))
    assert set(decoded(tmp_path, {"time": stamps, "a": np.arange(len(stamps))}).a) == set(range(len(stamps)))


@pytest.mark.parametrize(
    "rest",
    [[30] * 4, [60] * 150, [30, 15], [600] * 2, [2, 5, 13, 40, 150]],
    ids=["short", "long", "2", "slow", "growing"],
)
def test_slow_rows_are_one_run_whose_values_stay_fresh(rest):
    times = np.cumsum([*[1] * 30, *rest, *[1] * 30])
    (drive,) = open_drives(pd.DataFrame({"time [s]": times, "a": times}), [])
    blocks = list(drive.ticks(["a"], drive.sources[0].survey.period))
    assert sum(ticks.starts_segment for ticks in blocks) == 1 and not any(ticks.ages.any() for ticks in blocks)
    held = times[np.searchsorted(times, np.arange(1, times[-1] + 1), "right") - 1]
    assert np.concatenate([ticks.values[:, 0] for ticks in blocks]).tolist() == held.tolist()
    assert edgevs.inspect(pd.DataFrame({"time [s]": times, "a": times})).signals[0].samples == len(times)


def test_a_reference_stays_in_step_with_ticks_of_a_rounded_period():
    from edgevs_runtime.recordings import references
    from edgevs_runtime.recordings.sources import Source

    table = pd.DataFrame({"time": np.arange(20_000) / 1024, "a": np.arange(20_000) / 2})
    (path,), (reference,) = references.split_files(table, table.rename(columns={"a": "b"}), None)
    (drive,) = references.join_for_training(open_drives(path, []), [Source(reference)], {})
    values = np.concatenate([ticks.values for ticks in drive.ticks(["a", "b"], 977)])
    assert values[:, 1] == pytest.approx(values[:, 0], abs=0.01)
