"""Files to drives, and a drive to ticks."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, counted, listed
from edgevs_runtime.base.in_memory import InMemory
from edgevs_runtime.base.progress import tracked
from edgevs_runtime.base.streams import on_disk
from edgevs_runtime.bundle.hints import Hints
from edgevs_runtime.bus import rejections
from edgevs_runtime.bus.databases import Database
from edgevs_runtime.bus.decoding import Decoder, Samples
from edgevs_runtime.bus.frames import SECOND, id_text
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.recordings import embedded
from edgevs_runtime.recordings.buses import bind_databases, match_buses
from edgevs_runtime.recordings.columns import usual_spellings, warn_of_other_units
from edgevs_runtime.recordings.measurements import beside_frames
from edgevs_runtime.recordings.paths import Paths, as_paths, files_in, list_files, natural_order
from edgevs_runtime.recordings.profiles import Profiler
from edgevs_runtime.recordings.sources import Source, check_hints_were_used, report
from edgevs_runtime.recordings.tables import MANY_SEGMENTS
from edgevs_runtime.ticks.ticker import Sampler, Ticker, Ticks, period_in_microseconds

log = logging.getLogger("edgevs")
CAN_PERIOD = SECOND // 10
MAX_TICKS_PER_FRAME = 1000
_FRAMES_AT_ONCE, _ROWS_AT_ONCE = 65_536, 16_384


@dataclass
class Drive:
    """One recording, in one file or in a logger's consecutive splits."""

    sources: list[Source]
    signals: list[Signal] = field(default_factory=list)  # those that it holds
    rejected: dict[str, dict[str, int]] = field(default_factory=dict)  # message -> reason -> count, as last read

    @property
    def name(self) -> str:
        return str(self.sources[0].path) + (f" (+{len(self.sources) - 1})" if len(self.sources) > 1 else "")

    @property
    def is_table(self) -> bool:
        return self.sources[0].survey.is_table

    @property
    def tally(self) -> dict[str, dict[int, int]]:
        total: dict[str, dict[int, int]] = {}
        for source in self.sources:
            for bus, ids in source.survey.tally.items():
                sums = total.setdefault(bus, {})
                sums.update({frame_id: sums.get(frame_id, 0) + count for frame_id, count in ids.items()})
        return total

    @property
    def own_channels(self) -> list[Signal]:
        """Of a log: what its logger measured itself."""
        channels = {signal.name: signal for source in self.sources for signal in source.survey.columns}
        return [] if self.is_table else list(channels.values())

    def take_signals(self, on_buses: list[Signal]) -> None:
        names = {signal.name for signal in on_buses}
        self.signals = on_buses + [channel for channel in self.own_channels if channel.name not in names]

    def expected_ticks(self, period: int) -> int:
        surveys = [source.survey for source in self.sources]
        return sum(s.count if s.is_table and not s.has_clock else s.duration // period for s in surveys)

    def adopt(self, signals: Sequence[Signal], buses: Mapping[str, str]) -> None:
        """Read this log with a bundle's signals, whatever it calls their buses."""
        if self.is_table:
            return
        layouts = [signal.layout for signal in signals if signal.layout]
        names = match_buses([x for x in layouts if x.bus not in buses], self.tally, self.name) | dict(buses)
        self.take_signals([replace(s, layout=replace(s.layout, bus=names[s.layout.bus])) for s in signals if s.layout])

    def batches(self, names: Sequence[str], period: int | None) -> Iterator[tuple[np.ndarray, Sampler]]:
        """The times of some frames or rows, and how to get the samples of `names` from them."""
        if self.is_table:
            for source in self.sources:
                yield from source.batches(names, period)
            return
        layouts = {signal.name: signal.layout for signal in self.signals}
        decoder = Decoder([layouts.get(name) for name in names])
        channels = ["" if layouts.get(name) else name for name in names]
        for source in self.sources:
            batches: beside_frames.Batches = ((each.time, partial(decoder.sample, each)) for each in source.frames())
            if any(column.name in channels for column in source.survey.columns):
                batches = beside_frames.merged(batches, source.batches(channels, period))
            yield from batches
        self.rejected = rejections.by_message(decoder.rejected, [s for s in self.signals if s.message])
        for remark in rejections.remarks(self.rejected):
            log.warning("%s: %s", self.name, remark)

    def samples(self, names: Sequence[str]) -> Iterator[tuple[np.ndarray, Samples]]:
        """The times of a few frames or rows, and every sample of `names` in them."""
        for times, sampler in self.batches(names, None):
            at_once = _ROWS_AT_ONCE if self.is_table else _FRAMES_AT_ONCE
            for start in range(0, len(times), at_once):
                rows = slice(start, start + at_once)
                yield times[rows], sampler(rows, None)

    def series(self, names: Sequence[str]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each name, the times and the values of all its measurements."""
        parts = [(times[samples.frame], samples.signal, samples.value) for times, samples in self.samples(names)]
        times, signals, values = map(np.concatenate, zip(*parts, strict=True))
        own = ((signals == place) & np.isfinite(values) for place in range(len(names)))
        return [(times[is_own], values[is_own]) for is_own in own]

    def ticks(self, names: Sequence[str], period: int, profiler: Profiler | None = None) -> Iterator[Ticks]:
        count = sum(source.survey.count for source in self.sources)
        implied = self.expected_ticks(period)
        if implied > max(MAX_TICKS_PER_FRAME * count, 100_000):
            raise EdgevsError(
                f"{self.name}: its times imply {implied:,} ticks for {count:,} frames or rows, past the limit of "
                f"{MAX_TICKS_PER_FRAME:,} each. Check the timestamps, or give a longer --period"
            )
        ticker = Ticker(len(names), period, max(source.survey.period or 0 for source in self.sources), self.is_table)
        for times, sampler in self.batches(names, period):
            yield from ticker.feed(times, sampler if profiler is None else partial(_profiled, profiler, times, sampler))
        yield from ticker.finish()
        if ticker.segments > 1:
            is_news = ticker.segments >= MANY_SEGMENTS and self.sources[0].survey.format != "table"  # a table says it
            log.log(
                logging.WARNING if is_news else logging.INFO,
                "%s: a gap or a jump of the clock starts a new segment %s",
                self.name,
                counted(ticker.segments - 1, "time"),
            )


def _profiled(
    profiler: Profiler, times: np.ndarray, sampler: Sampler, rows: slice, _ticks: np.ndarray | None
) -> Samples:
    samples = sampler(rows, None)
    profiler.add(times[rows], samples)
    return samples


def _continues(before: Source, after: Source) -> bool:
    """Names that differ only in their numbers, and a clock that runs on."""
    names = [re.sub(r"[\d_#() -]+", "", str(source.path)) for source in (before, after)]
    return (
        names[0] == names[1]
        and before.survey.format == after.survey.format
        and not before.survey.is_table
        and before.survey.first < after.survey.first
        and -SECOND // 20 <= after.survey.first - before.survey.last <= 2 * SECOND
    )


def assemble(sources: Sequence[Source], databases: Sequence[Database], known: Sequence[Signal] = ()) -> list[Drive]:
    """Join splits, give each column one name, and tie the databases to the buses. What is `known` keeps its name."""
    by_name = sorted(sources, key=lambda source: natural_order(source.path))
    report(by_name)
    drives: list[Drive] = []
    for source in by_name:
        if drives and _continues(drives[-1].sources[-1], source):
            drives[-1].sources.append(source)
        else:
            drives.append(Drive([source], list(source.survey.columns)))
    order = {source.path: place for place, source in enumerate(sources)}
    drives.sort(key=lambda drive: order[drive.sources[0].path])
    _name_columns_alike([drive for drive in drives if drive.is_table], known)
    bind(drives, databases)
    return drives


def _name_columns_alike(tables: Sequence[Drive], known: Sequence[Signal]) -> None:
    usual = usual_spellings([drive.signals for drive in tables], known)
    earlier: dict[str, Signal] = {}
    for drive in tables:
        drive.signals = [
            replace(own, name=other.name, message=other.message) if (other := usual.get(own.name)) else own
            for own in drive.signals
        ]
        shared = [earlier[signal.name] for signal in drive.signals if signal.name in earlier]
        warn_of_other_units(shared, drive.signals, drive.name, "an earlier file")
        earlier = {signal.name: signal for signal in drive.signals if signal.unit} | earlier


def open_sources(paths: Sequence[Path], missing: Sequence[float], hints: Hints | None) -> list[Source]:
    return [Source(path, missing, hints=hints) for path in tracked(paths, "reading")]


def open_drives(
    files: Paths, databases: Sequence[Database], missing: Sequence[float] = (), hints: Hints | None = None
) -> list[Drive]:
    sources = open_sources(list_files(files), missing, hints)
    check_hints_were_used(hints or Hints(), sources)
    return assemble(sources, databases)


def bind(drives: Sequence[Drive], databases: Sequence[Database]) -> None:
    if not databases:
        return
    if tables := [drive.name for drive in drives if drive.is_table]:
        log.warning("%s: read as a table of decoded values, to which --dbc does not apply", listed(tables, 2))
    if logged := {drive.name: drive for drive in drives if not drive.is_table}:
        for name, signals in bind_databases(databases, {name: d.tally for name, d in logged.items()}).items():
            logged[name].take_signals(signals)


def load_databases(dbc: Paths, files: Paths = ()) -> list[Database]:
    """Those that are named, or else those that the logs among `files` carry."""
    if as_paths(dbc) or not as_paths(files):
        return [database for name in dict.fromkeys(as_paths(dbc)) for database in embedded.databases_named(name)]
    on_disks = [path for path in as_paths(files) if not isinstance(path, InMemory) and on_disk(path).exists()]
    return embedded.databases_in(sorted(file for path in on_disks for file in files_in(path)))


def all_signals(drives: Sequence[Drive], databases: Sequence[Database]) -> list[Signal]:
    """Every signal of the drives, once. It refuses logs of which nothing can be decoded."""
    signals: dict[str, Signal] = {}
    for drive in drives:
        if not drive.is_table and not databases:
            raise EdgevsError(f"{drive.name} is a CAN log, so it needs its database. Add --dbc FILE")
        signals |= {signal.name: signal for signal in drive.signals if signal.name not in signals}
    if not signals:
        seen = [id_text(frame_id) for ids in drives[0].tally.values() for frame_id in sorted(ids) if ids[frame_id]]
        described = [id_text(frame_id) for database in databases for frame_id in sorted(database.frame_ids)]
        raise EdgevsError(
            f"no frame of {drives[0].name} (ids {listed(seen)}) is in {listed([str(d.path) for d in databases])} "
            f"(ids {listed(described)}). Give this vehicle's database"
        )
    return list(signals.values())


def choose_period(drives: Sequence[Drive], seconds: float | None) -> int:
    """The one asked for; else the tables' own, a second a row where they have no times, or 0.1 s for logs."""
    if seconds is not None:
        return period_in_microseconds(seconds)
    if not all(drive.is_table for drive in drives):
        return CAN_PERIOD
    surveys = {drive.name: drive.sources[0].survey for drive in drives}
    periods = {survey.period: name for name, survey in surveys.items() if survey.period}
    if not all(survey.has_one_raster for survey in surveys.values()):
        return max(periods, default=CAN_PERIOD)
    if periods and max(periods) > 1.05 * min(periods):
        ends = " and ".join(f"{periods[p]} every {p / SECOND:g} s" for p in (min(periods), max(periods)))
        raise EdgevsError(f"the tables have different periods: {ends}. Choose one with --period")
    return min(periods, default=SECOND)
