"""Which columns are a table's clock, and in what unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np

from edgevs_runtime.base.streams import Damage
from edgevs_runtime.base.units import is_known_unit, plain, split_unit
from edgevs_runtime.bus.frames import LATEST_TIME, SECOND
from edgevs_runtime.recordings.tables import stamps
from edgevs_runtime.recordings.tables.cells import numbers_in
from edgevs_runtime.recordings.tables.dialect import Unclear
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.header import Header
from edgevs_runtime.recordings.tables.naming import words_of
from edgevs_runtime.recordings.tables.stamps import Stamps, holds_dates, scale_of

_PLAIN_NAME = re.compile(
    r"(?:(?:elapsed|abs|absolute|rel|relative|unix|epoch|log)[ _]?)?"
    r"(?:t|time|times|time[ _]?stamps?|date|date[ _/]?time|zeit|datum|uhrzeit|temps|seconds|epoch|elapsed|millis)"
    r"(?:[ _/]*[\[(]?(?P<unit>n?s|ms|us|µs|sec|secs|seconds|min|h|utc)[\])]?)?",
    re.IGNORECASE,
)
_TIME_WORD = re.compile(
    r".*(?:time|zeit|tijd|时间|時間|時刻|시간).*|t|ts|stamp|utc|clock|epoch|elapsed|ticks?|tod|i?tow|"
    r"date|datum|temps|heure|tiempo|tempo|hora|tid|aika|czas|čas|время"
)
_COUNT_NAMES = ("minute minutes min", "hour hours hr stunde", "day tag", "month monat", "year jahr")
_ROWS_TO_JUDGE = 5000
_FALLS, _FALLS_OF_A_LONG_TABLE = 0.04, 0.25  # for each rise; the latter may start again for each signal
_IN_WORDS = {
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
    "d": "days",
    "excel": "days of Excel",
}
_OVERRIDE = "If not, add --time COLUMN, --time COLUMN=UNIT or --time none"


@dataclass(frozen=True)
class Clock:
    column: int
    date: int | None = None  # a column with the date, where `column` has the time of day
    fraction: int | None = None  # a column with the part of a second
    unit: str = ""  # as the user gave it
    counts: tuple[int, ...] = ()  # columns with the minute and the hour, and perhaps the day, the month and the year

    @property
    def columns(self) -> list[int]:
        return [column for column in (*self.counts, self.date, self.column, self.fraction) if column is not None]


def split_hint(hint: str) -> tuple[str, str]:
    """`COLUMN` or `COLUMN=UNIT`, where a column's name may have an equals sign of its own."""
    name, _, unit = hint.rpartition("=")
    unit = unit.strip()
    return (name.strip(), unit) if name and (scale_of(unit) or unit in stamps.FORMS) else (hint.strip(), "")


def stated_unit(header: Header, column: int) -> str:
    """The unit of time in a column's name, or under it; empty if there is none."""
    name, below = header.names[column], header.units[column]
    stem, bracketed = split_unit(name)
    if name.strip().lower() in ("ts", "times"):  # the s is no unit
        name = ""
    match, words = _PLAIN_NAME.fullmatch(name.strip()), words_of(stem)
    spelt_out = [word for word in [*words[-1:], *(word for word in words if len(word) > 3)] if word not in ("d", "day")]
    places = [bracketed, (match and match["unit"]) or "", below, *bracketed.split(), *below.split(), *spelt_out]
    for text in places:
        if re.fullmatch(r"(?i)hhmmss(?:\.[sf]+)?", text):
            return "hhmmss"
        if scale_of(text):
            return text
    return ""


def has_plain_name(header: Header, column: int) -> bool:
    name = header.names[column].strip()
    if name == "T":  # a temperature
        return False
    is_stem_plain = _PLAIN_NAME.fullmatch(split_unit(name)[0]) and stated_unit(header, column)
    return bool(_PLAIN_NAME.fullmatch(name) or is_stem_plain)


def may_be_time(header: Header, column: int) -> bool:
    """By its name and unit alone."""
    stem, bracketed = split_unit(header.names[column])
    if stated_unit(header, column) or (column == 0 and header.has_index):
        return True
    if is_known_unit(bracketed) or is_known_unit(header.units[column]) or stem.strip() == "T":
        return False
    return words_of(stem) == ["x", "value"] or any(_TIME_WORD.fullmatch(word) for word in words_of(stem))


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


def find_clock(frame: Any, header: Header, hints: Sequence[str], findings: Findings, is_long: bool) -> Clock | None:
    """From a table's first rows. In a long table, many rows may share a time."""
    dated = [column for column in header.columns if holds_dates(frame[column])]
    findings.former_clock = _former_clock(header, dated)
    for hint in hints:
        if hint == "none" or (said := _as_said(frame, header, dated, hint)):
            findings.used_hints.append(hint)
            return None if hint == "none" else said
    named = [column for column in header.columns if has_plain_name(header, column) and frame[column].notna().any()]
    likely = [
        column
        for column in header.columns
        if may_be_time(header, column) and _runs_like_a_clock(frame[column], header.decimal, column == 0, is_long)
    ]
    likely += [column for column in header.columns if _counts_above_seconds(frame, header, column)]
    likely.sort(key=lambda column: not any(map(_TIME_WORD.fullmatch, words_of(header.names[column]))))
    columns = list(dict.fromkeys([*_date_and_time(frame, dated)[1:], *named, *dated, *likely]))
    if not columns:
        _say_no_clock(frame, header, findings)
        return None
    clock = _finest(frame, header, [_with_fraction(frame, header, _whole(frame, header, dated, c)) for c in columns])
    others = [f"'{header.names[column]}'" for column in columns if column not in clock.columns]
    is_plain = clock.column in named + dated
    if others or not is_plain or clock.fraction is not None:
        taken = " with ".join(f"'{header.names[column]}'" for column in sorted(clock.columns))
        rival = f", and not {others[0]}" if others else ""
        findings.guess(f"its clock is taken to be {taken}{rival}. {_OVERRIDE}", is_doubtful=not is_plain)
    return clock


def _runs_like_a_clock(cells: Any, decimal: str, is_first: bool, is_long: bool) -> bool:
    if is_long or is_first:
        return rising_share(cells, decimal, _FALLS_OF_A_LONG_TABLE if is_long else _FALLS) > 0
    return _rises_evenly(cells, decimal, tolerance=0.6)


def _finest(frame: Any, header: Header, clocks: list[Clock]) -> Clock:
    """The first, unless it stands still for rows on end while another moves."""
    shares = [max(rising_share(frame[column], header.decimal) for column in clock.columns) for clock in clocks]
    finest = int(np.argmax(shares))
    is_coarse = clocks[0].fraction is None and shares[finest] > 1.4 * shares[0]
    return clocks[finest if is_coarse else 0]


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
        return Clock(pair[1], date=pair[0])
    return Clock(column, counts=_counts_above_seconds(frame, header, column))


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
    numeric = (column for column in header.columns if frame[column].dtype.kind in "fiu")
    suspects = (c for c in numeric if _rises_evenly(frame[c], header.decimal, 0.6 if c == 0 else 0.05))
    said = "it is taken to have no clock, so each row is a tick"
    if (suspect := next(suspects, None)) is None:
        findings.guess(f"{said}. If it has one, add --time COLUMN=UNIT")
    else:
        name = header.names[suspect]
        advice = f"If that is the clock, add --time '{name}=s' with its unit; if not, --time none"
        findings.guess(f"{said}, though '{name}' rises evenly. {advice}", is_doubtful=True)


def _former_clock(header: Header, dated: list[int]) -> str:
    """Release 1.0 knew only plain names and dates, and took a unit that is spelt out for seconds."""
    named = [c for c in header.columns if _PLAIN_NAME.fullmatch(header.names[c].strip()) and header.names[c] != "T"]
    if not named + dated:
        return "none"
    column = (named + dated)[0]
    is_spelt_out = len(header.units[column]) > 2 and header.units[column] != "min" and column not in dated
    return header.names[column] + ("=s" if is_spelt_out else "")


def read_times(frame: Any, clock: Clock, header: Header, damage: Damage, findings: Findings) -> np.ndarray:
    """Microseconds for each row of `frame`; NaN where its time cannot be read."""
    name, cells = header.names[clock.column], frame[clock.column]
    findings.structure += [header.names[column] for column in clock.columns]
    times, guess = _stamps(frame, clock, header)
    if clock.fraction is not None:
        scale = scale_of(stated_unit(header, clock.fraction)) or 0
        times = times + np.round(numbers_in(frame[clock.fraction], header.decimal) * scale)
    times[~(np.abs(times) < LATEST_TIME)] = np.nan
    if len(untimed := np.flatnonzero(np.isnan(times))):
        place = f"line {frame.index[untimed[0]]}, whose time '{str(cells.iloc[untimed[0]])[:40]}' cannot be read"
        if len(untimed) > len(times) / 2:
            raise Unclear(f"{place}. Write times as seconds or as 2024-12-31 23:59:00, or choose a column with --time")
        damage.add(place, len(untimed))
    steps = np.diff(times)
    if np.sum(steps < 0) > np.sum(steps > 0):
        raise Unclear(
            f"its times in '{name}' run backwards. Sort the rows with the oldest first, or choose a column with --time"
        )
    if guess:
        _say_unit(guess, name, times, findings)
    return times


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


def _say_unit(unit: str, name: str, times: np.ndarray, findings: Findings) -> None:
    step = (stamps.usual_step(times) or 0) / SECOND
    is_slow = unit == "s" and step >= 2  # whole milliseconds look just like this
    other = {"s": "ms", "mm:ss": "hh:mm", "hh:mm": "mm:ss", "day-first": "month-first", "month-first": "day-first"}
    pace = f", which gives a row every {step:g} s" if is_slow else ""
    findings.guess(
        f"'{name}' is read as {_IN_WORDS.get(unit, unit)}{pace}. "
        f"If not, say how, as --time '{name}={other.get(unit, 's')}'",
        is_doubtful=is_slow or unit == "hh:mm",
    )
