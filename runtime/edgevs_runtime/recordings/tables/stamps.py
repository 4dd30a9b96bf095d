"""The cells of a time column, as microseconds. NaN stands for a time that cannot be read."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from edgevs_runtime.base.units import usual_unit
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings.tables.dialect import DATE, Unclear
from edgevs_runtime.recordings.tables.months import in_english

HOUR, DAY = 3600 * SECOND, 86_400 * SECOND
_SCALES = {"ns": 1e-3, "us": 1, "ms": 1e3, "s": SECOND, "min": 60 * SECOND, "h": HOUR, "d": DAY}
_DIGITS_AFTER_SECONDS = {"hhmmss": 0, "hhmmsscc": 2, "hhmmssmmm": 3}
FORMS = (*_DIGITS_AFTER_SECONDS, "mm:ss", "hh:mm", "day-first", "month-first", "year-first", "excel", "datenum")
_WITHOUT_CENTURY = r"^(\d\d)[-/.](\d\d?)[-/.](\d\d?)(?!\d)"
_DAYS_BEFORE_1970 = {"excel": 25_569, "datenum": 719_529}
_DAYS = r"(-?\d+)(?: ?(?:days?|[dD]),? *\+?|[-.:]| +)"  # 2 days 03:00:00, 2d 03:00:00, 2.03:00:00 and the like
_WITH_DAYS = r"(?!\d{6})" + _DAYS + r"\d\d?:\d\d:\d\d(?:\.\d+)?$"
_TIME_OF_DAY = r"^(-?)(?:(\d+):)?(?:(\d+):)?(\d+(?:\.\d+)?) ?([AaPp][Mm])?$"


class Stamps(NamedTuple):
    times: np.ndarray
    guess: str = ""  # the unit or form that was taken, where the file does not state it
    ambiguity: str = ""  # what the user must say before the times can be used


def scale_of(unit: str) -> float | None:
    """Microseconds in one `msec`, `10 ms` or `1/100 s`; None for what is no unit of time."""
    match = re.fullmatch(r"(?:(\d+(?:[.,]\d+)?)(?:/([1-9]\d*))?)?\s*(\D+)", unit.strip())
    if match is None or (scale := _SCALES.get(usual_unit(match[3]))) is None:
        return None
    return scale * float((match[1] or "1").replace(",", ".")) / int(match[2] or 1)


def holds_dates(cells: Any) -> bool:
    if cells.dtype.kind in "Mm":
        return True
    if cells.dtype.kind in "fiub":
        return False
    sample = _sample(cells)
    dates = sum(bool(DATE.match(text)) for text in sample)
    times = sum(bool(re.match(_TIME_OF_DAY, text)) for text in sample)  # a stopwatch starts with plain seconds
    return dates > len(sample) / 2 or (dates > len(sample) / 4 and times == len(sample))


def _sample(cells: Any) -> list[str]:
    filled = cells.dropna()
    return [str(cell).strip() for cell in filled.iloc[:: max(len(filled) // 20, 1)]]


def from_numbers(numbers: np.ndarray, unit: str) -> np.ndarray:
    if unit in _DAYS_BEFORE_1970:
        return np.round((numbers - _DAYS_BEFORE_1970[unit]) * 86_400_000) * 1000
    if unit in _DIGITS_AFTER_SECONDS:
        return _unwrapped(_from_packed_digits(numbers / 10 ** _DIGITS_AFTER_SECONDS[unit]), DAY)
    if (scale := scale_of(unit)) is None:
        raise Unclear(f"its times are plain numbers, which '{unit}' does not fit. Give a unit, as --time COLUMN=ms")
    return np.round(numbers * scale)


def without_unit(cells: Any) -> tuple[Any, str]:
    """Cells such as `0.5 sec`, which MATLAB writes, without that unit; and the unit."""
    sample = [] if cells.dtype.kind in "fiub" else _sample(cells)
    match = re.fullmatch(r".*\d ?([^\W\d]+)", sample[0]) if sample else None
    if match is None or scale_of(match[1]) is None:
        return cells, ""
    return cells.astype("string").str.strip().str.removesuffix(match[1]), match[1]


def from_counts(seconds: np.ndarray, counts: list[np.ndarray]) -> np.ndarray:
    """With the minute and the hour, and perhaps the day, the month and the year."""
    minute, hour, *date = counts
    times = np.round((hour * 3600 + minute * 60 + seconds) * SECOND)
    if not date:
        return _unwrapped(times, DAY)
    day, month, year = date
    return times + _from_packed_days(np.where(year < 100, year + 2000, year) * 10_000 + month * 100 + day)


def guess_numbers(numbers: np.ndarray, is_named_date: bool) -> Stamps:
    """Seconds, unless their size or their steps say otherwise."""
    typical = float(np.nanmedian(np.abs(numbers))) if np.isfinite(numbers).any() else 0.0
    if (dates := _from_packed_dates(numbers, typical, is_named_date)) is not None:
        return Stamps(dates, "yyyymmddhhmmss")
    if 25_000 < typical < 80_000 and (is_named_date or _steps_by_clock(numbers)):
        unit = "excel"
    elif 720_000 < typical < 760_000 and (is_named_date or _steps_by_clock(numbers)):
        unit = "datenum"
    elif typical < 1 and _steps_by_clock(numbers):  # a spreadsheet's time of day
        return Stamps(np.round(numbers * 86_400_000) * 1000, "d")
    elif typical > 1e11:  # a Unix time
        unit = "ns" if typical > 1e17 else "us" if typical > 1e14 else "ms"
    else:
        unit = next((form for form in _DIGITS_AFTER_SECONDS if _leaps_at_minutes(numbers, form)), "s")
    return Stamps(from_numbers(numbers, unit), unit)


def _from_packed_digits(numbers: np.ndarray) -> np.ndarray:
    """91459.5 is 09:14:59.5."""
    hours, rest = np.divmod(numbers, 10_000)
    minutes, seconds = np.divmod(rest, 100)
    is_valid = (hours >= 0) & (hours < 24) & (minutes < 60) & (seconds < 61)
    return np.where(is_valid, np.round((hours * 3600 + minutes * 60 + seconds) * SECOND), np.nan)


def _leaps_at_minutes(numbers: np.ndarray, form: str) -> bool:
    """Whether the numbers leap where a minute ends, and run evenly once they are read as a time of day."""
    numbers = numbers[np.isfinite(numbers)]
    times = from_numbers(numbers, form)
    if len(numbers) < 3 or np.isnan(times).mean() > 0.01:
        return False
    written = np.diff(numbers) / 10 ** _DIGITS_AFTER_SECONDS[form]
    meant = np.diff(times) / SECOND
    if not (meant > 0).any():
        return False
    longest = 5 * np.median(meant[meant > 0])
    leaps = (np.abs(written - meant) > 1) & (np.abs(written) > 1.3 * np.median(np.abs(written[meant > 0])))
    return bool(leaps.any() and np.mean((meant[leaps] > 0) & (meant[leaps] <= longest)) > 0.5)


def _from_packed_dates(numbers: np.ndarray, typical: float, is_named_date: bool) -> np.ndarray | None:
    """20240314091459.5, or 20240314 in a column that is called a date."""
    is_day = is_named_date and 1.9e7 < typical < 2.1e7
    if not is_day and not 1.9e13 < typical < 2.1e13:
        return None
    days, clock = np.divmod(numbers * (1e6 if is_day else 1), 1e6)
    times = _from_packed_days(days) + _from_packed_digits(np.round(np.asarray(clock), 2))
    return times if np.isnan(times).mean() < 0.1 else None


def _from_packed_days(days: np.ndarray) -> np.ndarray:
    import pandas as pd

    return from_dates(pd.to_datetime(pd.Series(days).map("{:.0f}".format), format="%Y%m%d", errors="coerce"))


def _steps_by_clock(numbers: np.ndarray) -> bool:
    """Whether the step is a round part of a day, such as an hour, and no round part of a second."""
    steps = np.diff(numbers[np.isfinite(numbers)])
    step = float(np.median(steps)) if len(steps) else 0.0
    if 0 < step < 1e-5 and np.nanmin(numbers) > 25_000:  # as seconds, that would be over 100,000 rows in each
        return True
    round_seconds = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)
    as_days = any(abs(step * 86_400 / seconds - 1) < 0.002 for seconds in round_seconds)
    return as_days and abs(step * 1e5 - round(step * 1e5)) > 0.01


def _unwrapped(times: np.ndarray, modulus: int) -> np.ndarray:
    """A clock that starts again after each `modulus` runs on."""
    known = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[known], prepend=times[known[:1]])
    times[known] += modulus * np.cumsum(steps < -modulus / 2)
    return times


def from_text(texts: Any, form: str, name: str) -> Stamps:
    """A pandas series of dates, or of times of day."""
    texts = texts.str.strip().str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    texts = _with_decimal_points(texts)
    texts = texts.str.replace(r"\b(?:GMT|UTC)(?=[-+]\d)", "", regex=True)  # pandas would turn the sign round
    texts = _with_colons(in_english(texts, _sample(texts)))
    filled = texts[texts.notna() & (texts != "")]
    sample = next((cell for cell in _sample(filled) if DATE.match(cell)), "")
    if any(re.match(_WITH_DAYS, cell) for cell in _sample(filled) + filled.iloc[-1:].tolist()):
        return Stamps(_from_durations(texts))
    if re.match(_TIME_OF_DAY, sample):
        return _from_times_of_day(texts, form)
    if not re.match(r"\d\d?[-/.]\d\d?[-/.]\d", sample):
        return Stamps(_dates(texts, day_first=False))
    if form in ("day-first", "month-first"):
        return Stamps(_dates(texts, day_first=form == "day-first"))
    if form == "year-first":
        return Stamps(_with_year_first(texts))
    if re.match(_WITHOUT_CENTURY, sample):
        return _from_dates_without_century(texts, sample, name)
    return _with_year_last(texts, sample, name)


def _with_year_last(texts: Any, sample: str, name: str) -> Stamps:
    if re.match(r"\d\d?\.", sample):
        return Stamps(_dates(texts, day_first=True))
    parts = texts.str.extract(r"^(\d\d?)\D(\d\d?)").astype(float).max()
    if parts.max() > 12:
        return Stamps(_dates(texts, day_first=bool(parts[0] > 12)))
    return _from_unclear_dates(texts, sample, name)


def _with_year_first(texts: Any) -> np.ndarray:
    def in_full(date: re.Match[str]) -> str:
        century = 20 if int(date[1]) < 69 else 19  # as POSIX has it
        return f"{century}{date[1]}-{date[2]:0>2}-{date[3]:0>2}"

    return _dates(texts.str.replace(_WITHOUT_CENTURY, in_full, regex=True), day_first=False)


def _from_dates_without_century(texts: Any, sample: str, name: str) -> Stamps:
    """24-03-14 lies in 2024 or in 2014. With the year at the wrong end, time leaps by a year at each midnight."""
    first, middle, last = texts.str.extract(_WITHOUT_CENTURY).astype(float).to_numpy().T
    if np.nanmax(middle) > 12 or np.nanmax(last) > 31 or np.nanmin(last) < 1:
        return _with_year_last(texts, sample, name)
    year_first = _with_year_first(texts)
    if np.nanmax(first) > 31 or np.nanmin(first) < 1:
        return Stamps(year_first)
    year_last = _with_year_last(texts, sample, name)
    if _span(year_first) < _span(year_last.times):
        return Stamps(year_first, "year-first")
    if year_last.ambiguity:
        return year_last._replace(ambiguity=f"{year_last.ambiguity}, or for the year '{name}=year-first'")
    if _span(year_last.times) < _span(year_first) or np.array_equal(year_first, year_last.times, equal_nan=True):
        return year_last
    return year_last._replace(guess="dd.mm.yy" if re.match(r"\d\d\.", sample) else "year-last")


def _span(times: np.ndarray) -> float:
    """All steps together, forwards or back."""
    return float(np.nansum(np.abs(np.diff(times))))


def _with_decimal_points(texts: Any) -> Any:
    """10:14:59:85 has the part of a second last, if some such part cannot be the seconds of a time with days."""
    four_parts = r"(\d:\d\d:\d\d):(\d{1,3})\b"
    if not any(re.search(four_parts, text) for text in _sample(texts)):
        return texts
    parts = texts.str.extract(four_parts)[1].dropna()
    digits = int(parts.str.len().max())
    if digits < 3 and parts.astype(int).max() < 60:
        return texts
    return texts.str.replace(four_parts, lambda time: f"{time[1]}.{time[2].zfill(digits)}", regex=True)


def _with_colons(texts: Any) -> Any:
    """10.14.59 is a time of day after a date, or where its last part changes more often than its first."""
    dotted = r"(\d\d?)\.(\d\d)\.(\d\d(?:\.\d+)?)$"
    if not any(re.search(dotted, text) for text in _sample(texts)):
        return texts
    hours, _, seconds = texts.str.extract("^" + dotted).nunique()
    return texts.str.replace(("(^| )" if seconds > hours else "( )") + dotted, r"\1\2:\3:\4", regex=True)


def _from_durations(texts: Any) -> np.ndarray:
    """Some write the days only once there is one."""
    parts = texts.str.extract(rf"^(?:{_DAYS})?(\d+):(\d\d):(\d\d(?:\.\d+)?)$")
    days, hours, minutes, seconds = parts.astype("Float64").to_numpy(float, na_value=np.nan).T
    return np.round(np.nan_to_num(days) * DAY + (hours * 3600 + minutes * 60 + seconds) * SECOND)


def _from_unclear_dates(texts: Any, sample: str, name: str) -> Stamps:
    """Under the wrong order of day and month, time leaps by a month at each midnight."""
    day_first, month_first = _dates(texts, day_first=True), _dates(texts, day_first=False)
    if np.array_equal(day_first, month_first, equal_nan=True):
        return Stamps(day_first)
    day_span, month_span = _span(day_first), _span(month_first)
    if day_span == month_span or np.nanmedian(np.diff(day_first)) != np.nanmedian(np.diff(month_first)):
        advice = f"Add --time '{name}=day-first' or --time '{name}=month-first'"
        return Stamps(day_first, ambiguity=f"the date '{sample}' may have the day or the month first. {advice}")
    return Stamps(day_first, "day-first") if day_span < month_span else Stamps(month_first, "month-first")


def _from_times_of_day(texts: Any, form: str) -> Stamps:
    """hh:mm:ss, mm:ss or hh:mm. A stopwatch writes only the parts that it has reached: 59.9, then 1:00.0."""
    parts = texts.str.extract(_TIME_OF_DAY)
    first, second, last = (parts[column].astype("Float64").to_numpy(float, na_value=np.nan) for column in (1, 2, 3))
    half_day = parts[4].str.lower().fillna("").to_numpy(str)
    first = np.where(half_day == "", first, first % 12 + 12 * (half_day == "pm"))
    sign = np.where(parts[0].fillna("").to_numpy(str) == "-", -1, 1)
    seconds = np.where(np.isnan(second), np.nan_to_num(first) * 60, first * 3600 + second * 60) + last
    times = np.round(sign * seconds * SECOND)
    if np.isfinite(second).any():
        has_twelve_hours = (np.nanmin(first), np.nanmax(first)) == (1, 12) and (half_day == "").all()
        return Stamps(_unwrapped(times, DAY // 2 if has_twelve_hours else DAY))
    guess = ""
    if form not in ("mm:ss", "hh:mm"):
        has_decimals = parts[3].str.contains(".", regex=False).any()
        form = guess = "mm:ss" if has_decimals or np.nanmax(first, initial=0) > 24 else "hh:mm"
    if form == "hh:mm":
        return Stamps(_unwrapped(times * 60, DAY), guess)
    return Stamps(_unwrapped(times, HOUR) if np.nanmax(first, initial=0) < 60 else times, guess)


def _dates(texts: Any, day_first: bool) -> np.ndarray:
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on each format that it has to guess
        dates = pd.to_datetime(texts, errors="coerce", dayfirst=day_first, utc=True)
        if (again := dates.isna() & texts.notna()).any():
            dates = dates.dt.as_unit("us")
            others = pd.to_datetime(texts[again], errors="coerce", dayfirst=day_first, utc=True, format="mixed")
            dates[again] = others.dt.as_unit("us")
    return from_dates(dates)


def from_dates(dates: Any) -> np.ndarray:
    import pandas as pd

    since = pd.to_datetime(dates, utc=True) - pd.Timestamp(0, tz="UTC").as_unit("s")
    return np.round((since / pd.Timedelta(1, "us")).to_numpy(float))
