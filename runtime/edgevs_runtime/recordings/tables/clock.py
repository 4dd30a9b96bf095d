"""A table's time column, as microseconds."""

import re
import warnings
from typing import Any

import numpy as np

from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings.tables.cells import as_numbers
from edgevs_runtime.recordings.tables.dialect import DATE, Unclear

_TIME_NAME = re.compile(
    r"(?:(?:elapsed|abs|absolute|rel|relative|unix|epoch|log)[ _]?)?"
    r"(?:t|time|times|time[ _]?stamps?|date|date[ _/]?time|zeit|datum|uhrzeit|temps|seconds|epoch|elapsed|millis)"
    r"(?:[ _/]*[\[(]?(?P<unit>n?s|ms|us|µs|sec|secs|seconds|min|h|utc)[\])]?)?",
    re.IGNORECASE,
)
_UNITS = {"ns": 1e-3, "us": 1, "µs": 1, "ms": 1e3, "min": 60 * SECOND, "h": 3600 * SECOND, "d": 86_400 * SECOND}


def find_time_columns(frame: Any, names: list[str]) -> list[int]:
    """None, one, or a date and a time of day."""
    named = [column for column, name in enumerate(names) if _is_time_name(name) and frame[column].notna().any()]
    dated = [
        column
        for column in range(len(names))
        if frame.dtypes.iloc[column].kind not in "fiub" and _holds_dates(frame[column])
    ]
    if len(dated) > 1:
        first, second = (str(frame[column].dropna().iloc[0]).strip() for column in dated[:2])
        if ":" not in first and re.match(r"\d\d?:\d\d", second):
            return dated[:2]
    return (named or dated)[:1]


def read_times(stamps: list[Any], name: str, unit: str, decimal: str, damage: Damage) -> np.ndarray:
    """From blocks of the time columns. NaN where a row's time cannot be read."""
    import pandas as pd

    frame = pd.concat(stamps)
    first = frame.iloc[:, 0]
    if first.dtype.kind == "M":
        times = _from_dates(first)
    elif first.dtype.kind == "m":
        times = _from_numbers(first.dt.total_seconds().to_numpy(float), "", "s")
    elif _holds_dates(first):
        texts = first.astype("string")
        times = _from_text(texts + " " + frame.iloc[:, 1].astype("string") if frame.shape[1] > 1 else texts)
    else:
        times = _from_numbers(
            first.to_numpy(float) if first.dtype.kind in "fiu" else as_numbers(first, decimal)[0], name, unit
        )
    times[~(np.abs(times) < 2.0**53)] = np.nan
    if len(untimed := np.flatnonzero(np.isnan(times))):
        line = frame.index[untimed[0]]
        place = f"line {line}, whose time '{first.iloc[untimed[0]]}' cannot be read"
        if len(untimed) > len(times) / 2:
            raise Unclear(f"{place}. Write times as seconds or as 2024-12-31 23:59:00")
        damage.add(place, len(untimed))
    steps = np.diff(times)
    if np.sum(steps < 0) > np.sum(steps > 0):
        raise Unclear(f"its times in '{name}' run backwards. Sort the rows with the oldest first")
    if np.sum(steps == 0) > len(steps) / 3:
        damage.remarks.append(f"many rows share their time in '{name}', and a tick takes only the last of them")
    return times


def _holds_dates(cells: Any) -> bool:
    if cells.dtype.kind in "Mm":
        return True
    sample = [] if cells.dtype.kind in "fiub" else [str(cell).strip() for cell in cells.dropna().iloc[:20]]
    return sum(bool(DATE.match(text)) for text in sample) > len(sample) / 2


def _is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(name.strip())) and name.strip() != "T"  # a capital T is a temperature


def _from_numbers(numbers: np.ndarray, name: str, unit: str) -> np.ndarray:
    """Seconds, unless the name, the unit or the size of a Unix time says otherwise. NaN stays NaN."""
    match = _TIME_NAME.fullmatch(name.strip())
    unit = ((match and match["unit"]) or unit or ("ms" if name.lower() == "millis" else "")).lower()
    typical = np.nanmedian(np.abs(numbers)) if np.isfinite(numbers).any() else 0
    if not unit:
        unit = "ns" if typical > 1e17 else "us" if typical > 1e14 else "ms" if typical > 1e11 else "s"
    if 25_000 < typical < 80_000 and (name.lower().startswith("dat") or (unit == "s" and _steps_by_clock(numbers))):
        # A spreadsheet's count of days.
        return np.round((numbers - 25_569) * 86_400, 3) * SECOND
    return np.round(numbers * _UNITS.get(unit, SECOND))


def _steps_by_clock(numbers: np.ndarray) -> bool:
    """Whether the step is a round part of a day, such as an hour, and no round part of a second."""
    step = float(np.nanmedian(np.diff(numbers))) if len(numbers) > 1 else 0.0
    as_days = any(
        abs(step * 86_400 / seconds - 1) < 0.002
        for seconds in (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)
    )
    return as_days and abs(step * 1e5 - round(step * 1e5)) > 0.01


def _from_text(texts: Any) -> np.ndarray:
    """A pandas series of dates, or of times of day; NaN where a cell is neither."""
    import pandas as pd

    texts = texts.str.strip().str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    filled = texts[texts.notna() & (texts != "")]
    sample = str(filled.iloc[0]) if len(filled) else ""
    if re.fullmatch(r"\d+:\d\d(:\d\d)?(\.\d+)?", sample):
        if sample.count(":") == 1:
            texts = "00:" + texts if "." in sample else texts + ":00"
        times = pd.to_timedelta(texts, errors="coerce").dt.total_seconds().to_numpy(float) * SECOND
        return np.round(times + 86_400 * SECOND * np.cumsum(np.diff(times, prepend=np.nan) < -43_200 * SECOND))
    if not re.match(r"\d\d?[-/.]\d\d?[-/.]\d", sample):
        return _dates(texts, day_first=False)
    if re.match(r"\d\d?\.", sample):
        return _dates(texts, day_first=True)
    parts = filled.str.extract(r"^(\d\d?)\D(\d\d?)").astype(float).max()
    if parts.max() > 12:
        return _dates(texts, day_first=bool(parts[0] > 12))
    # Under the wrong order, time leaps by a month at each midnight.
    readings = [_dates(texts, day_first) for day_first in (True, False)]
    spans = [np.nansum(np.abs(np.diff(times))) for times in readings]
    if (spans[0] == spans[1] and not np.array_equal(readings[0], readings[1], equal_nan=True)) or (
        np.nanmedian(np.diff(readings[0])) != np.nanmedian(np.diff(readings[1]))
    ):
        raise Unclear(f"the date '{sample}' may have the day or the month first. Save the dates as 2024-12-31")
    return readings[int(np.argmin(spans))]


def _dates(texts: Any, day_first: bool) -> np.ndarray:
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on each format that it has to guess
        dates = pd.to_datetime(texts, errors="coerce", dayfirst=day_first, utc=True)
        if (again := dates.isna() & texts.notna()).any():
            dates = dates.dt.as_unit("us")
            others = pd.to_datetime(texts[again], errors="coerce", dayfirst=day_first, utc=True, format="mixed")
            dates[again] = others.dt.as_unit("us")
    return _from_dates(dates)


def _from_dates(dates: Any) -> np.ndarray:
    import pandas as pd

    since = pd.to_datetime(dates, utc=True) - pd.Timestamp(0, tz="UTC").as_unit("s")
    return np.round((since / pd.Timedelta(1, "us")).to_numpy(float))


def usual_step(times: np.ndarray) -> int | None:
    """The period of a table, rounded so that jitter does not show in it."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not len(steps):
        return None
    median = float(np.median(steps))
    near = steps[np.abs(steps - median) < 0.5 * median]
    step = float(near.mean()) if len(near) else median
    if np.mean(steps == median) > 0.9:
        return round(median)
    rounded = (float(f"{step:.{digits}g}") for digits in (1, 2, 3, 4))
    return max(1, round(next(value for value in rounded if abs(value - step) < 0.002 * step)))
