"""No name, row or sheet is lost, however the file was saved."""

import random

import numpy as np
import openpyxl
import pandas as pd
import pytest

import edgevs

WANTED = pd.DataFrame({"time": np.arange(12) / 4, "Speed [km/h]": np.arange(12) % 7 + 0.5, "Oil": np.arange(12) % 3})
PLAIN, BARE = WANTED.to_csv(index=False), WANTED.to_csv(index=False, header=False)
UNTIMED = WANTED.drop(columns="time").to_csv(index=False)


def decoded(path, **options):
    edgevs.decode(path, out=path.with_name("out.csv"), **options)
    return pd.read_csv(path.with_name("out.csv"))


def in_quotes(text):
    return "".join('"' + line.replace('"', '""') + '"\n' for line in text.splitlines())


SAVED_AS = {
    "a line break in a name": PLAIN.replace("Speed [km/h]", '"Speed\r\n[km/h]"'),
    "two, and semicolons": PLAIN.replace(",", ";").replace("Speed [km/h]", '"Speed \n\n [km/h]"'),
    "line breaks in a title": '"Bench 3\n1,2,3\nrun 4",,\n' + PLAIN,
    "each row in quotes": in_quotes(PLAIN),
    "quotes in those": in_quotes("Bench 3\n" + PLAIN.replace("Oil", '"Oil"')),
    "each row in quotes, with semicolons": in_quotes(PLAIN.replace(",", ";").replace(".", ",")),
    "a tab before each cell": PLAIN.replace(",", ",\t"),
    "a tab after the first": PLAIN.replace("5,", "5\t,", -1),
    "longer settings": "".join(f"limit{n}    {n}.000    4.100\n" for n in range(90)) + PLAIN.replace(",", "\t"),
    "longer settings with the same separator": "".join(f"gain {n},{n},V\n" for n in range(60)) + PLAIN,
    "a longer summary": PLAIN + "\n" + "the run ended well\n" * 30,
    "a long line": '{"Steps":[' + '{"Kind":0,"Save":[1,2,3]},' * 9000 + "]}\n[Data]\n" + PLAIN,
    "names as settings": "Channel : Speed [km/h]\nID : 1\nChannel : Oil\nID : 2\n" + BARE,
    "numbered names": "# Column 1: time\n# Column 2: Speed [km/h]\n# Column 3: Oil\n" + BARE,
    "names one a line": "Rig: 4\n[channels]\ntime\nSpeed [km/h]\nOil\n\n" + BARE,
    "a rate above it": "Sample rate: 4 Hz\n" + UNTIMED,
    "an interval above it": "Operator,Kim\nSampling interval [ms],250\n\n" + UNTIMED,
}


@pytest.mark.parametrize("style", SAVED_AS)
def test_names_and_rows_are_kept(tmp_path, style):
    (tmp_path / "t").write_bytes(SAVED_AS[style].encode())
    pd.testing.assert_frame_equal(decoded(tmp_path / "t"), WANTED)


def test_names_that_cannot_be_found_are_a_warning(tmp_path, caplog):
    (tmp_path / "t").write_text("Logger 3\nspeed and oil follow\nbelow\nhere\n" + BARE)
    assert list(decoded(tmp_path / "t"))[1:] == ["column1", "column2", "column3"] and "no names" in caplog.text


def test_a_row_with_a_line_break_may_span_two_blocks(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("edgevs_runtime.recordings.tables.text.CELLS_AT_ONCE", 5)
    WANTED.assign(Comment='said "stop",\n1,2\ntwice').to_csv(tmp_path / "t", index=False)
    pd.testing.assert_frame_equal(decoded(tmp_path / "t"), WANTED)
    assert "skipped" not in caplog.text


@pytest.mark.parametrize(
    "header", ["Time,a,Time,b", "n,Time,a,Time,b", "a,t1,b,t2", "Time,a,Run time,Time,b", "time,a,time.1,b,time.2"]
)
def test_each_repeated_clock_has_its_own_signals(tmp_path, header):
    rows, clocks = np.arange(20), iter([np.arange(20) / 10, np.arange(20) / 5, np.arange(20) / 2])
    columns = [next(clocks) if name[0] in "Tt" else rows for name in header.split(",")]
    pd.DataFrame(np.transpose(columns), columns=header.split(",")).to_csv(tmp_path / "t", index=False)
    table = decoded(tmp_path / "t")
    assert table.a[:20].tolist() == rows.tolist() and table.b[:20].tolist() == (rows // 2).tolist()


ODD_NAMES = [
    *(
        "time",
        "Time",
        "t",
        "Date",
        "Step Time",
        "GPS Time (s)",
        "ms",
        "Hour",
        "Minute",
        "Second",
        "value",
        "id",
        "name",
    ),
    *(
        "12",
        "3.5",
        "-x",
        "=a",
        "#1",
        "a,b",
        "a;b",
        'a"b',
        "a\nb",
        "a|b",
        "Öl [°C]",
        "10:30",
        "Mar 3",
        "NaN",
        "'q",
        "data",
    ),
]


@pytest.mark.parametrize("seed", range(40))
def test_what_decode_writes_reads_back_the_same(tmp_path, seed):
    chance, rows = random.Random(seed), np.arange(random.Random(seed).choice([3, 30, 600]))
    late = np.where(rows > 0.7 * len(rows), rows % 5 + 0.5, np.nan)
    kinds = [rows % 4, rows // 3, rows * 0.25, np.sin(rows).round(3), rows * 0, late, rows * np.nan]
    names = chance.sample(ODD_NAMES, chance.randint(1, 4))
    table = pd.DataFrame({"x": rows % 3, **{name: chance.choice(kinds) for name in names}})
    table.index = pd.Index(chance.choice([0, 45_000, 1.7e9]) + rows * chance.choice([0.1, 1, 1 / 1024]), name="clock")
    suffix = chance.choice(["csv", "csv", "parquet"])
    once, twice = tmp_path / f"once.{suffix}", tmp_path / f"twice.{suffix}"
    has_second_drive = len(rows) > 3 and np.ptp(table.index) > 2
    edgevs.decode([table] * (1 + has_second_drive), out=once, time="clock=s", shape="wide")
    edgevs.decode(once, out=twice)
    assert twice.read_bytes() == once.read_bytes()


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    book.active.append(["Cell", 7])
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


HEADER, ROWS = [list(WANTED)], WANTED.to_numpy().tolist()


@pytest.mark.parametrize("again", [HEADER, []], ids=["with its header", "without"])
def test_a_run_goes_on_over_sheets(tmp_path, again):
    sheets = [HEADER + ROWS[:4], [["cycle", "Ah"], [1, 2.5]], again + ROWS[4:10], again + ROWS[10:]]
    pd.testing.assert_frame_equal(decoded(workbook(tmp_path / "t.xlsx", *sheets)), WANTED)


def test_sheets_whose_clocks_start_again_are_not_one_run(tmp_path, caplog):
    pd.testing.assert_frame_equal(decoded(workbook(tmp_path / "t.xlsx", HEADER + ROWS[:9], HEADER + ROWS)), WANTED)
    assert "only its sheet 'Sheet2' is read, and not 'Sheet', 'Sheet1'" in caplog.text
