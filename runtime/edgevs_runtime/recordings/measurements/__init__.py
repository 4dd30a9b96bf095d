"""MDF 3 and 4 with decoded signals, as calibration tools and test benches write them: a table of several rasters."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timezone
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, counted, listed
from edgevs_runtime.base.spool import room_needed
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.decoding import Samples
from edgevs_runtime.bus.frames import LATEST_TIME, SECOND
from edgevs_runtime.bus.signals import MAX_SIGNALS, Signal
from edgevs_runtime.recordings.measurements import library
from edgevs_runtime.ticks.ticker import MAX_GAP, MAX_STEP_BACK, Sampler

NAME = "MDF"
MAX_RECORDS = 50_000_000
_SHORTEST_DEFAULT_PERIOD = SECOND // 10  # that of logs, which also mix fast and slow signals
_SAMPLES_AT_ONCE = 1_000_000
_SELECTED_AT_ONCE = 10_000_000
_TIME = 1  # what a master channel measures; others measure an angle, a distance or nothing


def recognises(head: bytes) -> bool:
    return head.startswith((b"MDF     ", b"UnFinMF "))


@dataclass(frozen=True)
class _Raster:
    """A channel group."""

    group: int
    count: int  # of its records
    timed: np.ndarray | slice  # those of them that have a time
    times: np.ndarray
    channels: list[int]


class Measurement:
    """Only its clock and its names are read at first, since few of a thousand channels may be wanted."""

    def __init__(self, path: Path, missing: Sequence[float] = ()) -> None:
        self.path, self.damage, self._missing = path, Damage(), list(missing)
        with library.opened(path, self.damage) as mdf, library.library_errors(path):
            self._rasters = self._find_rasters(mdf)
            self.signals = _signals(mdf, self._rasters)
        if not self.signals:
            raise EdgevsError(f"{path} is an MDF with no CAN frames and no numbers over time. Check the recording")
        if len(self.signals) > MAX_SIGNALS:
            raise EdgevsError(f"{path} has more than the limit of {MAX_SIGNALS:,} channels. Export fewer")
        places = [(raster.group, channel) for raster in self._rasters for channel in raster.channels]
        self._places = {signal.name: place for signal, place in zip(self.signals, places, strict=True)}
        self.period = _default_period(self._rasters)
        self._survey_clock()

    def _find_rasters(self, mdf: Any) -> list[_Raster]:
        rasters, untimed, records = [], [], 0
        start = _start_time(mdf)
        for number, group in enumerate(mdf.groups):
            master_group = mdf.virtual_groups_map.get(number, number) if mdf.version >= "4" else number
            master = mdf.masters_db.get(master_group)
            is_master = [master_group == number and index == master for index in range(len(group.channels))]
            channels = [i for i, skip in enumerate(is_master) if not skip and library.is_number(mdf, group, i)]
            if not channels or not group.channel_group.cycles_nr or library.is_of_a_bus(group):
                continue
            if master is None or getattr(mdf.groups[master_group].channels[master], "sync_type", _TIME) > _TIME:
                untimed += [group.channels[index].name for index in channels]
                continue
            described = [(group, index) for index in channels] + [(mdf.groups[master_group], master)]
            if not all(library.fits_its_record(mdf, *channel) for channel in described):
                self.damage.add(
                    f"channel group {number + 1}, whose description is damaged", group.channel_group.cycles_nr
                )
                continue
            count = self._count_records(mdf, number)
            records += count
            if records > MAX_RECORDS:
                raise EdgevsError(f"{self.path} has more than the limit of {MAX_RECORDS:,} records. Cut it in parts")
            if count and (raster := self._raster(mdf.get_master(number), start, number, channels)):
                rasters.append(raster)
        if untimed:
            self.damage.remarks.append(
                f"left out {counted(len(untimed), 'channel')} not recorded over time: {listed(untimed)}"
            )
        return rasters

    def _count_records(self, mdf: Any, number: int) -> int:
        group = mdf.groups[number]
        stated, count = group.channel_group.cycles_nr, library.whole_records(group)
        if count < stated:
            self.damage.add(f"the end of channel group {number + 1}", stated - count)
            library.limit_records(mdf, number, count)
        return int(min(count, stated))

    def _raster(self, seconds: np.ndarray, start: int, number: int, channels: list[int]) -> _Raster | None:
        elapsed = np.rint(seconds.astype(float) * SECOND)
        is_timed = np.abs(start + elapsed) < LATEST_TIME
        timed = slice(None) if is_timed.all() else is_timed
        if not is_timed.all():
            place = f"record {np.argmin(is_timed) + 1:,} of channel group {number + 1}"
            self.damage.add(place, int(np.count_nonzero(~is_timed)))
        times = start + elapsed[timed].astype(np.int64)
        return _Raster(number, len(seconds), timed, times, channels) if len(times) else None

    def _survey_clock(self) -> None:
        """A row is a moment at which any raster has a record."""
        self.row_count = self.duration = self.first = self.last = 0
        for times, _ in self._windows(_SAMPLES_AT_ONCE):
            if not self.row_count:
                self.first = self.last = int(times[0])
                self.row_count = 1
            steps = np.diff(times, prepend=self.last)
            self.row_count += int(np.count_nonzero(steps))
            self.duration += int(steps[(steps >= -MAX_STEP_BACK) & (steps <= max(MAX_GAP, 5 * self.period))].sum())
            self.last = int(times[-1])

    def _windows(self, records_at_once: int) -> Iterator[tuple[np.ndarray, list[tuple[slice, np.ndarray]]]]:
        """The records of all rasters in the order of time; and for each raster, which are among them, and where."""
        clocks = [np.maximum.accumulate(raster.times) for raster in self._rasters]  # each stays in its own order
        spacing = max(records_at_once // 16 // len(clocks), 1)
        marks = np.sort(np.concatenate([clock[::spacing] for clock in clocks]))
        marks_at_once = max(records_at_once // spacing, 1)
        starts = [0] * len(clocks)
        for horizon in [*marks[marks_at_once::marks_at_once].tolist(), LATEST_TIME]:
            stops = [int(np.searchsorted(clock, horizon, "right")) for clock in clocks]
            parts, starts = list(map(slice, starts, stops)), stops
            order = np.argsort(np.concatenate([c[part] for c, part in zip(clocks, parts, strict=True)]), kind="stable")
            times = np.concatenate([raster.times[part] for raster, part in zip(self._rasters, parts, strict=True)])
            rows = np.empty_like(order)
            rows[order] = np.arange(len(order))
            ends = np.cumsum([part.stop - part.start for part in parts])
            if len(order):
                yield times[order], list(zip(parts, np.split(rows, ends[:-1]), strict=True))

    def batches(self, names: Sequence[str]) -> Iterator[tuple[np.ndarray, Sampler]]:
        """The times of some records, and how to get the samples of `names` from them. NaN is "missing from here"."""
        wanted: dict[int, list[tuple[int, int]]] = {raster.group: [] for raster in self._rasters}
        for signal, name in enumerate(names):
            if name in self._places:
                group, channel = self._places[name]
                wanted[group].append((signal, channel))
        records = sum(raster.count for raster in self._rasters)
        samples = sum(raster.count * len(wanted[raster.group]) for raster in self._rasters)
        with tempfile.TemporaryFile() as values:
            addresses = self._set_aside(wanted, values)
            for times, parts in self._windows(_SAMPLES_AT_ONCE * records // max(samples, records)):
                found = [Samples(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
                for raster, (part, rows) in zip(self._rasters, parts, strict=True):
                    for signal, _ in wanted[raster.group]:
                        values.seek(addresses[signal] + 8 * part.start)
                        value = np.frombuffer(values.read(8 * len(rows)))
                        found.append(Samples(rows, np.full(len(rows), signal), value))
                rows, signals, value = (np.concatenate(column) for column in zip(*found, strict=True))
                order = np.argsort(rows, kind="stable")
                yield times, partial(_samples_in, Samples(rows[order], signals[order], value[order]))

    def _set_aside(self, wanted: dict[int, list[tuple[int, int]]], file: IO[bytes]) -> dict[int, int]:
        """Write each wanted channel whole, which is how asammdf reads fastest. Gives their addresses."""
        addresses = {}
        with library.opened(self.path, Damage()) as mdf:
            for raster in self._rasters:
                library.limit_records(mdf, raster.group, raster.count)
                channels, at_once = wanted[raster.group], max(_SELECTED_AT_ONCE // raster.count, 1)
                for start in range(0, len(channels), at_once):
                    signals, indices = zip(*channels[start : start + at_once], strict=True)
                    for signal, values in zip(signals, self._values(mdf, raster, indices), strict=True):
                        addresses[signal] = file.tell()
                        with room_needed():
                            file.write(values.tobytes())
        return addresses

    def _values(self, mdf: Any, raster: _Raster, channels: Sequence[int]) -> list[np.ndarray]:
        with library.library_errors(self.path):
            selected = mdf.select([(None, raster.group, index) for index in channels], raw=True, copy_master=False)
            columns = [library.physical_values(signal).reshape(raster.count)[raster.timed] for signal in selected]
        for values in columns:
            values[np.isin(values, self._missing) | np.isinf(values)] = np.nan
        return columns


def _samples_in(samples: Samples, rows: slice, _ticks: np.ndarray | None) -> Samples:
    start, stop = np.searchsorted(samples.frame, [rows.start, rows.stop])
    return Samples(samples.frame[start:stop] - rows.start, samples.signal[start:stop], samples.value[start:stop])


def _start_time(mdf: Any) -> int:
    """0 if it gives no usable date. A date without a zone counts as UTC."""
    start = getattr(mdf.header, "abs_time", 0) // 1000
    if not start and mdf.version < "4":
        try:
            written = datetime.strptime(f"{mdf.header.date.decode()} {mdf.header.time.decode()}", "%d:%m:%Y %H:%M:%S")
        except ValueError:
            return 0
        start = int(written.replace(tzinfo=timezone.utc).timestamp()) * SECOND
    return int(start) if 0 < start < LATEST_TIME else 0


def _signals(mdf: Any, rasters: list[_Raster]) -> list[Signal]:
    """A name that several channels share gets its source or its group in front, as a message's name."""
    channels = [(raster.group, mdf.groups[raster.group].channels[i]) for raster in rasters for i in raster.channels]
    origins = [_origins(mdf, group, channel) for group, channel in channels]
    namesakes: dict[str, list[int]] = {}
    for place, (_, channel) in enumerate(channels):
        namesakes.setdefault(channel.name.strip(), []).append(place)
    signals, used = [], Counter[str]()
    for place, (_, channel) in enumerate(channels):
        name, message = channel.name.strip(), ""
        if len(namesakes[name]) > 1:
            choices = zip(origins[place], zip(*(origins[other] for other in namesakes[name]), strict=True), strict=True)
            message = next((own for own, all_ in choices if own and all_.count(own) == 1), origins[place][-1])
        name = f"{message}.{name}" if message else name or "unnamed"
        used[name] += 1
        name += f" ({used[name]})" if used[name] > 1 else ""
        signals.append(Signal(name, library.unit_of(channel), message, has_states=library.names_states(channel)))
    return signals


def _origins(mdf: Any, group: int, channel: Any) -> tuple[str, str, str]:
    """Ways to tell a channel from its namesakes, the most telling first."""
    source = getattr(channel.source, "name", "") or ""
    acquisition = getattr(mdf.groups[group].channel_group, "acq_name", "") or ""
    return acquisition.strip(), source.strip(), f"group{group + 1}"


def _default_period(rasters: list[_Raster]) -> int:
    steps = [float(np.median(np.diff(raster.times))) for raster in rasters if len(raster.times) > 1]
    fastest = min(steps, default=0.0)
    return max(int(float(f"{fastest:.2g}")), _SHORTEST_DEFAULT_PERIOD)  # rounded, so that jitter does not show
