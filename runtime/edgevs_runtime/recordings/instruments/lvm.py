"""LabVIEW's text measurement files. Each segment has a header, with a step for each channel, and then its rows."""

import csv
import io
import re
import warnings
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np

from edgevs_runtime.base.errors import counted, first_line
from edgevs_runtime.base.streams import Damage, decode_text, read_lines
from edgevs_runtime.recordings.instruments.channels import Channel, Recording, Unreadable, evenly

MAX_BYTES = 600_000_000
_TIME = "X_Value"


@dataclass
class _Trace:
    """One channel, through all segments. Its times are microseconds."""

    unit: str
    began: float | None  # when its first segment was written
    times: list[np.ndarray] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)


def read(path: Path) -> Recording:
    if path.stat().st_size > MAX_BYTES:
        raise Unreadable(f"it is larger than the limit of {MAX_BYTES // 10**6} MB. Save it as TDMS, or in parts")
    text = decode_text(b"".join(read_lines(path, Damage())))
    text = re.sub(r"(?s)\*\*\*Start_Special\*\*\*.*?(?:\*\*\*End_Special\*\*\*[^\n]*|\Z)", "", text)
    found = re.search(r"(?m)^Channels([\t,;])", text)
    separator = found[1] if found else "\t"
    recording, traces, unreadable = Recording(), dict[tuple[str, int], _Trace](), 0
    for segment in re.split(rf"(?m)^(?=Channels{separator})", text)[1:]:
        header, *rest = re.split(r"\*\*\*End_of_Header\*\*\*[^\n]*\n", segment, maxsplit=1)
        settings = {cells[0]: cells for line in header.splitlines() if (cells := line.split(separator))}
        names, _, rows = "".join(rest).partition("\n")
        if names.startswith(_TIME):
            unreadable += _add_segment(traces, settings, names.rstrip(separator).split(separator), rows, separator)
        else:
            unreadable += segment.count("\n")
    for (name, _), trace in traces.items():
        recording.add(Channel((name,), np.concatenate(trace.values), trace.unit, np.concatenate(trace.times)))
    if unreadable:
        recording.remarks.append(f"skipped {counted(unreadable, 'damaged line')}")
    return recording


def _cells(rows: str, width: int, separator: str) -> tuple[np.ndarray, int]:
    """(row, column), and the number of lines with a cell that is no number."""
    import pandas as pd

    whole, _, cut_off = rows.rpartition("\n")
    is_cut_off = bool(cut_off.strip()) and cut_off.count(separator) < width - 1
    rows = whole if is_cut_off else rows
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about comments after the last column
            frame = pd.read_csv(
                io.StringIO(separator * (width - 1) + "\n" + (rows if separator == "," else rows.replace(",", "."))),
                sep=separator,
                names=range(width),
                usecols=range(width),
                index_col=False,
                skip_blank_lines=True,
                quoting=csv.QUOTE_NONE,
            ).dropna(how="all")
    except ValueError as error:
        raise Unreadable(f"its rows are damaged ({first_line(error)}). Copy it again") from error
    cells = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    return cells, is_cut_off + int((np.isnan(cells) & frame.notna().to_numpy()).any(axis=1).sum())


def _add_segment(
    traces: dict[tuple[str, int], _Trace], settings: dict[str, list[str]], names: list[str], rows: str, separator: str
) -> int:
    """Gives the number of damaged lines."""
    names = names[:-1] if names[-1] == "Comment" else names
    cells, damaged = _cells(rows, len(names), separator)
    times_column = 0
    for column, name in enumerate(names):
        if name == _TIME:
            times_column = column
            continue
        own = {key: values[column].strip() for key, values in settings.items() if column < len(values)}
        trace = _Trace(own.get("Y_Unit_Label", ""), _written_at(own))
        trace = traces.setdefault((name, names[:column].count(name)), trace)
        times = np.round(cells[:, times_column] * 1e6)
        if not np.isfinite(times).any():
            times = _stated_times(own, name, len(cells))
        is_there = np.isfinite(times) & np.isfinite(cells[:, column])
        trace.times.append(_after_earlier(times[is_there], trace, own))
        trace.values.append(cells[is_there, column])
    return damaged


def _stated_times(own: dict[str, str], name: str, count: int) -> np.ndarray:
    try:
        start, step = (float(own[key].replace(",", ".")) for key in ("X0", "Delta_X"))
    except (KeyError, ValueError):
        start = step = 0
    if count and not (0 < step < 1e6 and abs(start) < 1e10):
        raise Unreadable(f"{name!r} has no times in its rows and no Delta_X in its header. Save it with X values")
    return evenly(count, start, step)


def _written_at(own: dict[str, str]) -> float | None:
    whole, part = [*re.split(r"[.,]", own.get("Time", "")), "0"][:2]
    try:
        moment = datetime.strptime(f"{own.get('Date')} {whole}", "%Y/%m/%d %H:%M:%S") - datetime(2000, 1, 1)
        return moment.total_seconds() + float(f"0.{part}")
    except ValueError:
        return None


def _after_earlier(times: np.ndarray, trace: _Trace, own: dict[str, str]) -> np.ndarray:
    """A segment whose times start again is placed by the time at which it was written, if that moves on."""
    last = next((earlier[-1] for earlier in reversed(trace.times) if len(earlier)), None)
    if last is None or not len(times) or times[0] > last:
        return times
    written = _written_at(own)
    step = times[1] - times[0] if len(times) > 1 else 1e6
    since_first = 0 if written is None or trace.began is None else round((written - trace.began) * 1e6)
    return times + since_first if times[0] + since_first > last else times - times[0] + last + step
