"""Dates such as 24-03-14, whose year may stand at either end."""

import logging

import pandas as pd
import pytest

import edgevs


@pytest.fixture
def read(tmp_path, caplog):
    """Gives the times that were written in this form, and those that are read."""

    def written_and_read(form, start, step="s", **options):
        stamps = pd.date_range(start, periods=20, freq=step, tz="UTC")
        (tmp_path / "t.csv").write_text("Time,a\n" + "".join(f"{stamp:{form}},{stamp.day}\n" for stamp in stamps))
        with caplog.at_level(logging.INFO):
            edgevs.decode(tmp_path / "t.csv", out=tmp_path / "o.csv", **options)
        return [stamp.timestamp() for stamp in stamps], pd.read_csv(tmp_path / "o.csv")["time"].tolist()

    return written_and_read


@pytest.mark.parametrize("date", ["%y-%m-%d", "%y/%m/%d", "%y.%m.%d", "%d-%m-%y", "%d.%m.%y", "%m/%d/%y"])
@pytest.mark.parametrize("day", ["2024-03-14", "2024-02-29", "2011-03-04", "1999-03-04"])
def test_midnight_shows_which_end_is_the_year(read, date, day):
    written, found = read(f"{date} %H:%M:%S", f"{day} 23:59:50")
    assert found == written


@pytest.mark.parametrize("date", ["%y-%m-%d", "%d-%m-%y"])
def test_so_does_a_row_for_each_day(read, date):
    written, found = read(date, "2024-03-01", "D")
    assert found == written


@pytest.mark.parametrize(("mark", "level"), [("-", logging.WARNING), ("/", logging.WARNING), (".", logging.INFO)])
def test_within_one_day_the_guess_is_said_and_its_advice_works(read, caplog, mark, level):
    form = f"%y{mark}%m{mark}%d %H:%M:%S"
    read(form, "2024-03-14 10:00")
    assert [each.levelno for each in caplog.records if "--time 'Time=year-first'" in each.message] == [level]
    written, found = read(form, "2024-03-14 10:00", time="Time=year-first")
    assert found == written


def test_a_date_that_fits_one_order_alone_needs_no_word(read, caplog):
    written, found = read("%m/%d/%y %H:%M:%S", "2024-03-14 10:00")
    assert found == written and "year" not in caplog.text
