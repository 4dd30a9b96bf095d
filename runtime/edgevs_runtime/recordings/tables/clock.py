"""Which columns may be a table's clock, and what times they give."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np

from edgevs_runtime.base.units import plain, split_unit
from edgevs_runtime.bus.frames import LATEST_TIME, SECOND
from edgevs_runtime.recordings.tables import stamps
from edgevs_runtime.recordings.tables.cells import numbers_in
from edgevs_runtime.recordings.tables.clock_names import (
    former_clock,
    has_plain_name,
    has_time_word,
    may_be_time,
    split_hint,
    stated_unit,
)
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.header import Header
from edgevs_runtime.recordings.tables.stamps import Stamps, holds_dates, scale_of

_COUNT_NAMES = ("minute minutes min", "hour hours hr stunde", "day tag", "month monat", "year jahr")
_ROWS_TO_JUDGE = 5000
_FALLS, _FALLS_OF_A_LONG_TABLE = 0.04, 0.25  # for each rise; the latter may start again for each signal
_MOST_CLOCKS = 8


@dataclass(frozen=True)
class Clock:
    column: int
    date: int | None = None  # a column with the date, where `column` has the time of day
    fraction: int | None = None  # a column with the part of a second
    unit: str = ""  # as the user gave it
    counts: tuple[int, ...] = ()  # columns with the minute and the hour, and perhaps the day, the month and the year
    is_written_out: bool = False  # as dates or durations, and not as numbers
    is_plain: bool = False  # its name or its cells leave no doubt that it is a time
    is_said: bool = False  # by the user, or by the file's format

    @property
    def columns(self) -> list[int]:
        return [column for column in (*self.counts, self.date, self.column, self.fraction) if column is not None]


def rising_share(cells: Any, decimal: str, most_falls: float = _FALLS_OF_A_LONG_TABLE) -> float:
    """In what share of the rows a column moves on; 0 if it often falls, as no clock does."""
    cells = cells.dropna().iloc[:_ROWS_TO_JUDGE]
    if len(cells) < 2:
        return 0.0
    if holds_dates(cells):
        return float(np.mean(cells.to_numpy()[1:] != cells.to_numpy()[:-1]))
    steps = np.diff(numbers_in(stamps.without_unit(cells)[0], decimal))
    return float(np.mean(steps > 0)) if np.sum(steps < 0) <= most_falls * np.sum(steps > 0) else 0.0


def _rises_evenly(cells: Any, decimal: str, tolerance: float) -> bool:
    steps = np.diff(numbers_in(cells.iloc[:_ROWS_TO_JUDGE], decimal))
    rises = steps[steps > 0]
    if len(rises) < max(2, len(steps) / 2) or np.sum(steps < 0) > _FALLS * len(rises):
        return False
    return bool(np.mean(np.abs(rises / np.median(rises) - 1) <= tolerance) > 0.7)


def find_clocks(frame: Any, header: Header, hints: Sequence[str], findings: Findings, is_long: bool) -> list[Clock]:
    """Those that a table's first rows make possible, the likeliest by name first."""
    dated = [column for column in header.columns if holds_dates(frame[column])]
    findings.former_clock = former_clock(header, dated)
    for hint in hints:
        if hint == "none" or (said := _as_said(frame, header, dated, hint)):
            findings.used_hints.append(hint)
            return [replace(said, is_said=True)] if hint != "none" and said else []
    if header.is_timed:
        return [Clock(0, is_said=True)]
    named = [column for column in header.columns if has_plain_name(header, column) and frame[column].notna().any()]
    likely = [c for c in header.columns if may_be_time(header, c) and _runs_like_a_clock(frame, header, c, is_long)]
    likely += [column for column in header.columns if _counts_above_seconds(frame, header, column)]
    likely.sort(key=lambda column: not has_time_word(header.names[column]))
    columns = [*_date_and_time(frame, dated)[1:], *named, *dated, *likely] or ([0] if header.index_has_times else [])
    clocks: list[Clock] = []
    for column in columns:
        if column not in columns_of(clocks) and len(clocks) < _MOST_CLOCKS:
            clock = _with_fraction(frame, header, _whole(frame, header, dated, column))
            clocks.append(replace(clock, is_plain=column in named + dated))
    findings.has_implied_clock = not (named or dated or likely) and bool(header.index_has_times or header.step)
    if not clocks:
        _say_no_clock(frame, header, findings)
    return clocks


def columns_of(clocks: list[Clock]) -> list[int]:
    return sorted({column for clock in clocks for column in clock.columns})


def is_index_of_times(cells: Any, decimal: str) -> bool:
    """Whether a data frame's unnamed index does more than number its rows."""
    if holds_dates(cells):
        return True
    if not rising_share(cells, decimal, _FALLS):
        return False
    return cells.dtype.kind not in "iu" or np.quantile(np.diff(cells.to_numpy(float)), 0.1) != 1


def _runs_like_a_clock(frame: Any, header: Header, column: int, is_long: bool) -> bool:
    """The less its name and its place speak for it, the more evenly it must rise. A long table's often stands still."""
    cells = frame[column]
    if is_long or column == 0:
        return rising_share(cells, header.decimal, _FALLS_OF_A_LONG_TABLE if is_long else _FALLS) > 0
    if has_time_word(header.names[column]) or scale_of(split_unit(header.names[column])[1]):
        return rising_share(cells, header.decimal, _FALLS) > 0.7 or _rises_evenly(cells, header.decimal, 0.6)
    return _rises_evenly(cells, header.decimal, tolerance=0.6)


def _date_and_time(frame: Any, dated: list[int]) -> list[int]:
    """The two columns of a clock that is written in two; else none."""
    samples = {column: str(frame[column].dropna().iloc[0]).strip() for column in dated if frame[column].notna().any()}
    dates = [column for column, text in samples.items() if ":" not in text]
    times = [column for column, text in samples.items() if re.match(r"\d\d?:\d\d", text)]
    return [dates[0], times[0]] if dates and times else []


def _as_said(frame: Any, header: Header, dated: list[int], hint: str) -> Clock | None:
    """`Time+ms` names a second column, with the part of a second."""
    name, unit = split_hint(hint)
    if (column := header.find(name)) is not None:
        return replace(_whole(frame, header, dated, column), unit=unit)
    whole, _, part = name.rpartition("+")
    column, fraction = header.find(whole), header.find(part)
    if column is None or fraction is None or not stated_unit(header, fraction):
        return None
    return replace(_whole(frame, header, dated, column), unit=unit, fraction=fraction)


def _whole(frame: Any, header: Header, dated: list[int], column: int) -> Clock:
    """With the columns that hold its date, or its hour and minute."""
    if column in (pair := _date_and_time(frame, dated)):
        return Clock(pair[1], date=pair[0], is_written_out=True)
    return Clock(column, counts=_counts_above_seconds(frame, header, column), is_written_out=column in dated)


def _with_fraction(frame: Any, header: Header, clock: Clock) -> Clock:
    after = max(clock.columns) + 1
    has_one = after < len(header.names) and _is_fraction(frame.iloc[:_ROWS_TO_JUDGE], header, clock.column, after)
    return replace(clock, fraction=after) if has_one else clock


def _counts_above_seconds(frame: Any, header: Header, seconds: int) -> tuple[int, ...]:
    """Of a clock that is written as Hour, Minute and Second."""
    if header.names[seconds].strip().lower() not in ("second", "seconds", "sec", "sekunde"):
        return ()
    places = {name.strip().lower(): column for column, name in enumerate(header.names)}
    found = [next((places[name] for name in names.split() if name in places), None) for names in _COUNT_NAMES]
    counts = tuple(takewhile(lambda column: column is not None and frame[column].dtype.kind in "fiu", found))
    starts_again = len(counts) >= 2 and np.nanmax(numbers_in(frame[seconds], header.decimal), initial=0) < 61
    return tuple(c for c in counts[: 5 if len(counts) == 5 else 2] if c is not None) if starts_again else ()


def _is_fraction(frame: Any, header: Header, whole: int, column: int) -> bool:
    """Whether a column, such as `nanosec`, stays below a second and starts again only when the other moves."""
    scale = scale_of(stated_unit(header, column))
    if scale is None or scale >= SECOND or frame[column].dtype.kind not in "fiu":
        return False
    parts, wholes = frame[column].to_numpy(float) * scale, frame[whole].astype(str).to_numpy()
    within = np.diff(parts)[wholes[1:] == wholes[:-1]]
    return bool(len(within) and np.mean(within > 0) > 0.95 and np.nanmin(parts) >= 0 and np.nanmax(parts) < SECOND)


def _say_no_clock(frame: Any, header: Header, findings: Findings) -> None:
    if header.step:
        advice = "If not, add --time COLUMN=UNIT or --time none"
        findings.guess(f"its rows are taken to be {header.step:g} s apart, as a setting in it says. {advice}")
        return
    numeric = (column for column in header.columns if frame[column].dtype.kind in "fiu")
    suspects = (c for c in numeric if _rises_evenly(frame[c], header.decimal, 0.6 if c == 0 else 0.05))
    said = "it is taken to have no clock, so each row is a tick"
    if (suspect := next(suspects, None)) is None:
        findings.guess(f"{said}. If it has one, add --time COLUMN=UNIT")
    else:
        name = header.names[suspect]
        advice = f"If that is the clock, add --time '{name}=s' with its unit; if not, --time none"
        findings.guess(f"{said}, though '{name}' rises evenly. {advice}", is_doubtful=True)


def read_stamps(frame: Any, clock: Clock, header: Header) -> Stamps:
    times, guess, ambiguity = _stamps(frame.reset_index(drop=True), clock, header)
    if clock.fraction is not None:
        scale = scale_of(stated_unit(header, clock.fraction)) or 0
        times = times + np.round(numbers_in(frame[clock.fraction], header.decimal) * scale)
    return Stamps(np.where(np.abs(times) < LATEST_TIME, times, np.nan), guess, ambiguity)


def _stamps(frame: Any, clock: Clock, header: Header) -> Stamps:
    name, cells = header.names[clock.column], frame[clock.column]
    if cells.dtype.kind == "M":
        return Stamps(stamps.from_dates(cells))
    if cells.dtype.kind == "m":
        return Stamps(stamps.from_numbers(cells.dt.total_seconds().to_numpy(float), "s"))
    if holds_dates(cells):
        texts = cells.astype("string")
        if clock.date is not None:
            texts = frame[clock.date].astype("string") + " " + texts
        stated = re.search(r"(?<!:)(?:mm:ss|hh:mm)(?!:)", f"{name} {header.units[clock.column]}".lower())
        return stamps.from_text(texts, clock.unit or (stated[0] if stated else ""), name)
    cells, suffix = stamps.without_unit(cells)
    numbers = numbers_in(cells, header.decimal)
    if clock.counts:
        return Stamps(stamps.from_counts(numbers, [numbers_in(frame[c], header.decimal) for c in clock.counts]))
    is_named_date = plain(name).lower().startswith("dat")
    unit = clock.unit or suffix or stated_unit(header, clock.column)
    if unit and (clock.unit or not (is_named_date and scale_of(unit) == stamps.DAY)):
        return Stamps(stamps.from_numbers(numbers, unit))
    return stamps.guess_numbers(numbers, is_named_date)
