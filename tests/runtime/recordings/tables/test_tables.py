import gzip
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import edgevs
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.recordings.tables import Table

MOMENTS = [datetime(2024, 3, 1, 20) + timedelta(hours=n) for n in range(12)]
VALUES = [[1200.5 + n, -0.25 * n] for n in range(12)]


def text(separator=",", number="{}".format, date="%Y-%m-%d %H:%M:%S", above="", units=None):
    rows = [["time", "Drehzahl", "Öl"], *([units] if units else [])]
    rows += [[moment.strftime(date), *map(number, values)] for moment, values in zip(MOMENTS, VALUES, strict=True)]
    return above + "".join(separator.join(row) + "\n" for row in rows)


def read(tmp_path, content, **options):
    (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
    table = Table(tmp_path / "t", **options)
    times, values = map(np.concatenate, zip(*table.content.rows(1), strict=True))
    return table, times.tolist(), values.tolist()


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


SAVED_AS = {
    "tabs": text("\t"),
    "decimal commas": text(";", lambda v: str(v).replace(".", ","), "%d.%m.%Y %H:%M"),
    "thousands": text(";", german),
    "quoted": text(",", lambda v: f'"{v:,}"'),
    "title": text(above="Bench 3, run 12\nexported 2024\n\n"),
    "padded title": text(above="Run,12,\n,,\n"),
    "pages of settings": text(above="[settings]\n" + "gain 3 of channel A\n" * 700),
    "a column for comments": text().replace("Öl", "Öl,Comment").replace("-1.0\n", "-1.0,hot\n"),
    "excel hint": text(";", above="sep=;\n"),
    "units": text(units=["", "[rpm]", "bar"]),
    "empty rows": text().replace("\n", "\n,,\n\n"),
    "trailing separators": text().replace("\n", ",\r\n"),
    "month first": text(date="%m/%d/%Y %I:%M %p"),
    "day first": text(date="%d/%m/%Y %H:%M"),
    "month names": text(date="%d %b %Y %H:%M"),
    "zone": text(date="%Y-%m-%dT%H:%M:%SZ"),
    "date and time apart": text(date="%Y-%m-%d,%H:%M:%S").replace("time", "Date,Time"),
    "bom": text().encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "cp1252": text().encode("cp1252"),
    "gzip": gzip.compress(text().encode()),
}


@pytest.mark.parametrize("style", SAVED_AS)
def test_however_it_was_saved_it_reads_the_same(tmp_path, style):
    table, times, values = read(tmp_path, SAVED_AS[style])
    assert [signal.name for signal in table.content.signals] == ["Drehzahl", "Öl"]
    assert (values, table.content.period) == (VALUES, 3600 * 10**6)
    assert times == [round((moment - datetime(1970, 1, 1)).total_seconds() * 1e6) for moment in MOMENTS]
    assert table.damage.lines("row") == [] or "of text: 'Comment'" in table.damage.lines("row")[0]


def test_parquet_reads_as_its_csv(tmp_path):
    pd.DataFrame(VALUES, pd.DatetimeIndex(MOMENTS), ["Drehzahl", "Öl"]).to_parquet(tmp_path / "p")
    assert read(tmp_path, (tmp_path / "p").read_bytes())[1:] == read(tmp_path, text())[1:]


@pytest.mark.parametrize(
    ("content", "names", "first"),
    [
        ("  1.0e-001  2\n  3.0e-001  4\n" * 3, ["column1", "column2"], [0.1, 2]),
        ("7001,7002\n" + "1.5,2\n3,4\n" * 3, ["7001", "7002"], [1.5, 2]),
        ("1,2\n3,4\n" * 3, ["column1", "column2"], [1, 2]),
        ("T,p\n" + "1,2\n3,4\n" * 3, ["T", "p"], [1, 2]),
        (",a,b\n" + "".join(f"{n},1.5,2\n" for n in range(6)), ["column1", "a", "b"], [0, 1.5, 2]),
    ],
)
def test_tables_without_names_or_times(tmp_path, content, names, first):
    table, _, values = read(tmp_path, content)
    assert ([s.name for s in table.content.signals], values[0], len(values), table.content.times) == (
        names,
        first,
        6,
        None,
    )


@pytest.mark.parametrize(
    ("heading", "step"), [("time", 10**7), ("Time [ms]", 10**4), ("t_us", 10), ("Zeit (min)", 6 * 10**8)]
)
def test_a_time_column_has_its_unit(tmp_path, heading, step):
    assert read(tmp_path, f"{heading},a\n" + "".join(f"{10 * n},1\n" for n in range(5)))[0].content.period == step


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("date,a\n" + "".join(f"01/0{n}/2024,1\n" for n in range(1, 8)), "day or the month first"),
        ("a,b\n" + '"1,234",5\n' * 5, "decimal mark or a thousands mark"),
        ("time,a\n" + "".join(f"{9 - n},1\n" for n in range(8)), "run backwards"),
        ("oil temp speed\n" + "1 2\n" * 5, "header has 3 words"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(EdgevsError, match=cause):
        read(tmp_path, content)


def test_bad_cells_and_rows_are_missing_and_reported(tmp_path):
    table, _, values = read(tmp_path, "a,b,who\n" + "1,2,x\n" * 9 + "#DIV/0!,,x\n3,4,5,6\n5,6")
    assert len(values) == 10 and np.isnan(values[-1]).all()
    report = " ".join(table.damage.lines("row"))
    assert "2 rows, the first at line 12" in report and "line 11 ('#DIV/0!') in 'a'" in report and "'who'" in report


def test_a_sentinel_is_pointed_out_and_can_be_declared(tmp_path):
    content = "a,b\n" + "1,2\n3,4\n" * 4 + "-9999,5\n"
    assert "--missing -9999" in read(tmp_path, content)[0].damage.remarks[0]
    table, _, values = read(tmp_path, content, missing=[-9999])
    assert np.isnan(values[-1][0]) and not table.damage.remarks


@pytest.mark.parametrize(
    ("step", "period"), [(1 / 24, 3600 * 10**6), (0.1, 10**5)], ids=["days", "seconds since midnight"]
)
def test_a_spreadsheets_day_numbers_are_told_from_seconds(tmp_path, step, period):
    assert (
        read(tmp_path, "time,a\n" + "".join(f"{45363 + n * step:.8f},1\n" for n in range(9)))[0].content.period
        == period
    )


def test_columns_of_one_name_are_all_kept_and_numbered(tmp_path):
    table, _, values = read(tmp_path, "a [V] ,a [V] #2,a [V]\n" + "1,2,3\n" * 5)
    assert [(s.name, s.unit) for s in table.content.signals] == [("a [V]", "V"), ("a [V] #2", ""), ("a [V] #3", "V")]
    assert values[0] == [1, 2, 3] and "'a [V] #3'" in table.damage.remarks[0]


@pytest.mark.parametrize(
    ("first", "said"), [("#DIV/0!,1,2", "1 row"), ("####,1,2", "1 row"), ("0,ERR,ERR", "2 unread")]
)
def test_a_faulty_first_row_is_reported_and_not_taken_for_units(tmp_path, first, said):
    table, _, _ = read(tmp_path, f"time,a,b\n{first}\n" + "".join(f"{n},1,2\n" for n in range(1, 9)))
    assert [signal.unit for signal in table.content.signals] == ["", ""] and said in table.damage.lines("row")[0]


def test_negative_numbers_may_be_written_as_in_accounts(tmp_path):
    assert read(tmp_path, "a,b,c\n" + '1,2,3\n(1.5),2.5-,"(1,200.5)"\n' * 4)[2][1] == [-1.5, -2.5, -1200.5]


@pytest.mark.parametrize("ids", [["773869", "767541", "717447"], ["101"]])
def test_a_named_clock_may_stand_before_columns_that_are_named_by_numbers(tmp_path, ids):
    rows = [",".join([str(300 * row), *(f"{60 + row % 7}.5" for _ in ids)]) for row in range(60)]
    (tmp_path / "t.csv").write_text("\n".join([",".join(["time", *ids]), *rows]) + "\n")
    assert [signal.name for signal in edgevs.inspect(tmp_path / "t.csv").signals] == ids
