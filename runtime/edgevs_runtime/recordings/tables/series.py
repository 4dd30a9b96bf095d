"""Tables in which each signal has its own times: those with a row per reading, or a time column per signal."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from edgevs_runtime.base.errors import counted, listed
from edgevs_runtime.base.spool import Spool
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.base.units import plain, usual_unit
from edgevs_runtime.bus.decoding import Samples
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.bus.signals import MAX_SIGNALS, Signal
from edgevs_runtime.recordings.tables.cells import Cells
from edgevs_runtime.recordings.tables.clock import Clock, columns_of
from edgevs_runtime.recordings.tables.clock_choice import choose_clock
from edgevs_runtime.recordings.tables.clock_names import split_hint
from edgevs_runtime.recordings.tables.dialect import Unclear
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.header import Header
from edgevs_runtime.recordings.tables.naming import column_signals, numbered, unit_in
from edgevs_runtime.recordings.tables.pace import usual_step
from edgevs_runtime.recordings.tables.shapes import Long, Paired
from edgevs_runtime.recordings.tables.wide import Rows
from edgevs_runtime.ticks.ticker import MAX_STEP_BACK, Sampler

MAX_READINGS = 50_000_000  # they are sorted in memory
_BUS_PERIOD = SECOND // 10


@dataclass(frozen=True)
class _Readings:
    signal: Signal
    rows: np.ndarray  # places in the table's times
    values: np.ndarray


class Series:
    """All readings on one list of times."""

    def __init__(self, times: np.ndarray, readings: list[_Readings]) -> None:
        readings = [_known(own, times) for own in readings]
        if not any(len(own.rows) for own in readings):
            raise Unclear("it has no rows of numbers. Check that the export finished")
        self.signals = numbered([own.signal for own in readings])
        own_times = [times[own.rows] for own in readings]
        steps = [usual_step(own) for own in own_times]
        self.period, self.has_one_raster = _period(own_times, {step for step in steps if step})
        signal_steps = zip(self.signals, steps, strict=True)
        self.faster = [signal.name for signal, step in signal_steps if step and 1.5 * step < self.period]
        # Signals may be written one after the other. A clock that starts again within a signal must stay as it is.
        can_sort = all((np.diff(times[own.rows]) >= -MAX_STEP_BACK).all() for own in readings)
        order = np.argsort(times, kind="stable") if can_sort else np.arange(len(times))
        order = order[np.isfinite(times[order])]
        places = np.zeros(len(times), np.intp)
        places[order] = np.arange(len(order))
        self.times, self.was_sorted = times[order], can_sort
        self.readings = {
            signal.name: replace(own, rows=places[own.rows]) for signal, own in zip(self.signals, readings, strict=True)
        }

    def batches(self, names: Sequence[str], period: int | None) -> Iterator[tuple[np.ndarray, Sampler]]:
        parts = [Samples(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
        for place, name in enumerate(names):
            if own := self.readings.get(name):
                parts.append(Samples(own.rows, np.full(len(own.rows), place), own.values))
        rows, signals, values = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(rows, kind="stable")
        yield self.times.astype(np.int64), partial(_samples, Samples(rows[order], signals[order], values[order]))


def _samples(every: Samples, rows: slice, _ticks: np.ndarray | None) -> Samples:
    first = rows.start or 0
    start = np.searchsorted(every.frame, first)
    stop = len(every.frame) if rows.stop is None else np.searchsorted(every.frame, rows.stop)
    return Samples(every.frame[start:stop] - first, every.signal[start:stop], every.value[start:stop])


def _as_rows(times: np.ndarray, readings: list[_Readings], findings: Findings) -> Rows | None:
    """Signals that all have the same times are a usual table."""
    shared = times[readings[0].rows] if readings else times[:0]
    if not np.isfinite(shared).any() or not all(np.array_equal(times[own.rows], shared) for own in readings):
        return None
    spool = Spool()
    spool.append(np.column_stack([own.values for own in readings]))
    return Rows(numbered([own.signal for own in readings]), spool, list(range(len(readings))), shared, findings)


def joined(parts: Sequence[Rows | Series], findings: Findings) -> Rows | Series:
    """Tables with a clock each, as one."""
    times, readings = list[np.ndarray](), []
    for part in parts:
        assert part.times is not None
        before = sum(map(len, times))
        times.append(part.times)
        readings += [replace(own, rows=before + own.rows) for own in _readings_of(part)]
    return _by_time(np.concatenate(times), readings, findings)


def _readings_of(part: Rows | Series) -> list[_Readings]:
    if isinstance(part, Series):
        return list(part.readings.values())
    values = np.concatenate([values for _, values in part.rows(SECOND)])
    rows = np.arange(len(values))
    return [_Readings(signal, rows, column) for signal, column in zip(part.signals, values.T, strict=True)]


def _by_time(times: np.ndarray, readings: list[_Readings], findings: Findings) -> Rows | Series:
    table = _as_rows(times, readings, findings) or Series(times, readings)
    if isinstance(table, Series) and not table.was_sorted:
        raise Unclear("one of its time columns steps back. Split the file there, or add --shape wide")
    return table


def _known(readings: _Readings, times: np.ndarray) -> _Readings:
    known = np.isfinite(readings.values) & np.isfinite(times[readings.rows])
    return replace(readings, rows=readings.rows[known], values=readings.values[known])


def _period(times: list[np.ndarray], steps: set[int]) -> tuple[int, bool]:
    """The signals' own if they share one. Else that of a bus, or the fastest signal's if that is slower."""
    if len(steps) == 1:
        longest = max(times, key=len)
        if np.mean(np.abs(np.diff(longest) / min(steps) - 1) < 0.1) > 0.9:
            return min(steps), True
    return max(_BUS_PERIOD, round(float(f"{min(steps, default=0):.1g}"))), False


def _check_size(readings: int) -> None:
    if readings > MAX_READINGS:
        raise Unclear(f"it has more than the limit of {MAX_READINGS:,} readings. Split it into several files")


def read_paired(
    frames: Iterator[Any],
    header: Header,
    shape: Paired,
    hints: Sequence[str],
    cells: Cells,
    damage: Damage,
    findings: Findings,
) -> Rows | Series:
    import pandas as pd

    time_columns = list(shape.groups)
    stamps, blocks = [], []
    for frame in frames:
        stamps.append(frame[time_columns])
        blocks.append(cells.convert(frame, time_columns))
        _check_size(sum(block.size for block in blocks))
    all_stamps, values = pd.concat(stamps), np.concatenate(blocks)
    grouped = {column for columns in shape.groups.values() for column in columns}
    kept = [column for column in cells.signal_columns(time_columns) if column in grouped]
    signals = dict(zip(kept, column_signals(header, kept, damage), strict=True))
    damage.remarks += cells.remarks(kept)
    unit = _unit_for_all(header, time_columns, hints, findings)
    times, readings = list[np.ndarray](), []
    for time, columns in shape.groups.items():
        is_filled = all_stamps[time].notna().to_numpy()
        rows = sum(map(len, times)) + np.arange(is_filled.sum())
        clock = Clock(time, unit=unit, is_said=True)
        times.append(choose_clock(all_stamps.loc[is_filled, [time]], [clock], header, damage, findings)[1])
        readings += [_Readings(signals[c], rows, values[is_filled, c]) for c in columns if c in signals]
    return _by_time(np.concatenate(times), readings, findings)


def _unit_for_all(header: Header, time_columns: list[int], hints: Sequence[str], findings: Findings) -> str:
    """A unit that is given for one time column holds for all."""
    for hint in hints:
        name, unit = split_hint(hint)
        if header.find(name) in time_columns:
            findings.used_hints.append(hint)
            return unit
    return ""


def read_long(
    frames: Iterator[Any],
    header: Header,
    shape: Long,
    clocks: list[Clock],
    cells: Cells,
    damage: Damage,
    findings: Findings,
) -> Rows | Series:
    import pandas as pd

    if not clocks:
        raise Unclear("it has a row per reading, but no clock. Name one with --time COLUMN, or add --shape wide")
    key_columns = [*shape.names, *([] if shape.unit is None else [shape.unit])]
    no_values = [column for column in header.columns if column not in shape.values]
    keys: dict[tuple[str, ...], int] = {}  # the parts of a name, then the unit
    stamps, blocks, codes = [], [], []
    for frame in frames:
        stamps.append(frame[columns_of(clocks)])
        blocks.append(cells.convert(frame, no_values)[:, shape.values])
        codes.append(_codes(frame[key_columns], keys))
        _check_size(sum(block.size for block in blocks))
        if len(keys) * len(shape.values) > MAX_SIGNALS:
            raise Unclear(f"it names more than the limit of {MAX_SIGNALS:,} signals. Check --shape")
    _, times = choose_clock(pd.concat(stamps), clocks, header, damage, findings)
    findings.structure += [header.names[column] for column in key_columns + shape.values]
    damage.remarks += cells.remarks(shape.values)
    used = {*columns_of(clocks), *key_columns, *shape.values}
    if others := [
        f"'{header.names[column]}'"
        for column in header.columns
        if column not in used and header.is_named(column) and header.may_be_signal(column)
    ]:
        damage.remarks.append(f"left out {counted(len(others), 'column')} beside the readings: {listed(others)}")
    readings = _by_name(header, shape, list(keys), np.concatenate(codes), np.concatenate(blocks))
    return _as_rows(times, readings, findings) or Series(times, readings)


def _codes(frame: Any, keys: dict[tuple[str, ...], int]) -> np.ndarray:
    """Each row's number in `keys`, which gains those that are new."""
    codes = np.zeros(len(frame), np.int32)
    for key, rows in frame.astype("string").fillna("").groupby(list(frame.columns), sort=False).indices.items():
        parts = (key,) if isinstance(key, str) else key
        # An id is read as 7.0 in a block of rows that has an empty cell.
        codes[rows] = keys.setdefault(tuple(part.strip().removesuffix(".0") for part in parts), len(keys))
    return codes


def _by_name(
    header: Header, shape: Long, keys: list[tuple[str, ...]], codes: np.ndarray, values: np.ndarray
) -> list[_Readings]:
    """In the order in which they first appear."""
    signals = _signals_of(keys, len(shape.names))
    distinct = {signal: place for place, signal in enumerate(dict.fromkeys(signals))}
    codes = np.array([distinct[signal] for signal in signals])[codes]
    rows_of = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    readings = []
    for signal, rows in sorted(zip(distinct, rows_of, strict=True), key=lambda pair: pair[1][0]):
        for place, column in enumerate(shape.values):
            if signal.name and np.isfinite(values[rows, place]).any():
                name = signal.name if len(shape.values) == 1 else f"{signal.name}.{header.names[column]}"
                unit = signal.unit or unit_in(name) or header.units[column]
                readings.append(_Readings(Signal(name, unit), rows, values[rows, place]))
    return readings


def _signals_of(keys: list[tuple[str, ...]], name_parts: int) -> list[Signal]:
    """A name that comes in two units is two signals; one whose unit is spelt otherwise, or left out, is not."""
    written = [Signal(".".join(key[:name_parts]), "".join(key[name_parts:])) for key in keys]
    names: dict[str, str] = {}
    units: dict[str, dict[str, str]] = {}  # name -> usual unit -> as it is first written
    for signal in written:
        name = names.setdefault(plain(signal.name), signal.name)
        if usual := usual_unit(signal.unit):
            units.setdefault(name, {}).setdefault(usual, signal.unit)
    signals = []
    for signal in written:
        name = names[plain(signal.name)]
        own = units.get(name, {})
        if len(own) < 2:
            signals.append(Signal(name, "".join(own.values())))
        else:
            unit = own.get(usual_unit(signal.unit), "")
            signals.append(Signal(f"{name} [{unit}]" if unit else name, unit))
    return signals
