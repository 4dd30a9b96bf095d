"""Files to drives, and a drive to ticks."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, counted, listed
from edgevs_runtime.base.progress import tracked
from edgevs_runtime.bus.databases import Database, load_database
from edgevs_runtime.bus.decoding import Decoder, Samples
from edgevs_runtime.bus.frames import SECOND, id_text
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.recordings.buses import bind_databases, match_buses
from edgevs_runtime.recordings.profiles import Profiler
from edgevs_runtime.recordings.sources import Source
from edgevs_runtime.ticks.ticker import Sampler, Ticker, Ticks, period_in_microseconds

log = logging.getLogger("edgevs")
Paths = str | Path | Iterable[str | Path]
CAN_PERIOD = SECOND // 10
MAX_TICKS_PER_FRAME = 1000
_NOT_DATA = re.compile(
    r"(?i).*\.(dbc|kcd|sym|arxml|md|json|toml|ya?ml|html|pdf|png|jpe?g|ini|py|onnx)|(readme|licen[sc]e).*"
)


@dataclass
class Drive:
    """One recording, in one file or in a logger's consecutive splits."""

    sources: list[Source]
    signals: list[Signal] = field(default_factory=list)  # those that it holds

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

    def expected_ticks(self, period: int) -> int:
        surveys = [source.survey for source in self.sources]
        return sum(s.count if s.is_table and not s.has_clock else s.duration // period for s in surveys)

    def adopt(self, signals: Sequence[Signal], buses: Mapping[str, str]) -> None:
        """Read this log with a bundle's signals, whatever it calls their buses."""
        if self.is_table:
            return
        layouts = [signal.layout for signal in signals if signal.layout]
        names = match_buses([x for x in layouts if x.bus not in buses], self.tally, self.name) | dict(buses)
        self.signals = [replace(s, layout=replace(s.layout, bus=names[s.layout.bus])) for s in signals if s.layout]

    def batches(self, names: Sequence[str], period: int) -> Iterator[tuple[np.ndarray, Sampler]]:
        """The times of some frames or rows, and how to get the samples of `names` from them."""
        layouts = {signal.name: signal.layout for signal in self.signals}
        decoder = Decoder([layouts.get(name) for name in names])
        for source in self.sources:
            if not self.is_table:
                for frames in source.frames():
                    yield frames.time, partial(decoder.sample, frames)
                continue
            places = {signal.name: column for column, signal in enumerate(source.survey.columns)}
            columns = [places.get(name, -1) for name in names]
            for times, values in source.table().rows(period):
                yield (
                    times,
                    partial(_table_samples, np.column_stack([values, np.full(len(values), np.nan)])[:, columns]),
                )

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
            log.info(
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


def _table_samples(values: np.ndarray, rows: slice, _ticks: np.ndarray | None) -> Samples:
    row, column = np.nonzero(~np.isnan(values[rows]))
    return Samples(row, column, values[rows][row, column])


def as_paths(paths: Paths) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | Path) else [Path(path) for path in paths]


def list_files(paths: Paths) -> list[Path]:
    """Each file once, with folders opened."""
    files = []
    for path in as_paths(paths):
        if not path.exists():
            hint = "" if len(path.parts) > 1 else "; if it is a signal, join names with commas, as --sensors A,B"
            raise EdgevsError(f"{path} does not exist. Check the path{hint}")
        if not path.is_dir():
            files.append(path)
            continue
        inside = [
            f for f in path.rglob("*") if f.is_file() and not any(p.startswith(".") for p in f.relative_to(path).parts)
        ]
        if others := sorted(file.name for file in inside if _NOT_DATA.fullmatch(file.name)):
            log.info("%s: passed over %s, as no logs or tables", path, listed(others))
        if len(others) == len(inside):
            raise EdgevsError(f"{path} holds no logs or tables. Name the folder that does")
        files += sorted((file for file in inside if not _NOT_DATA.fullmatch(file.name)), key=_natural)
    if not files:
        raise EdgevsError("no files were given. Name a log, a table or a folder of them")
    return list({file.resolve(): file for file in files}.values())


def _natural(path: Path) -> list[str]:
    return [part.zfill(24) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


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


def assemble(sources: Sequence[Source], databases: Sequence[Database]) -> list[Drive]:
    """Join splits, and tie the databases to the buses."""
    drives: list[Drive] = []
    for source in sorted(sources, key=lambda source: _natural(source.path)):
        for remark in source.survey.remarks:
            log.warning("%s: %s", source.path, remark)
        if drives and _continues(drives[-1].sources[-1], source):
            drives[-1].sources.append(source)
        else:
            drives.append(Drive([source], list(source.survey.columns)))
    order = {source.path: place for place, source in enumerate(sources)}
    drives.sort(key=lambda drive: order[drive.sources[0].path])
    bind(drives, databases)
    return drives


def open_drives(files: Paths, databases: Sequence[Database], missing: Sequence[float] = ()) -> list[Drive]:
    return assemble([Source(path, missing) for path in tracked(list_files(files), "reading")], databases)


def bind(drives: Sequence[Drive], databases: Sequence[Database]) -> None:
    if databases and (logged := {drive.name: drive for drive in drives if not drive.is_table}):
        for name, signals in bind_databases(databases, {name: d.tally for name, d in logged.items()}).items():
            logged[name].signals = signals


def load_databases(dbc: Paths) -> list[Database]:
    return [load_database(path) for path in dict.fromkeys(as_paths(dbc))]


def all_signals(drives: Sequence[Drive], databases: Sequence[Database]) -> list[Signal]:
    """Every signal of the drives, once. It refuses logs of which nothing can be decoded."""
    signals: dict[str, Signal] = {}
    for drive in drives:
        if not drive.is_table and not databases:
            raise EdgevsError(f"{drive.name} is a CAN log, so it needs its database. Add --dbc FILE")
        signals |= {signal.name: signal for signal in drive.signals if signal.name not in signals}
    if not signals:
        seen = [id_text(frame_id) for ids in drives[0].tally.values() for frame_id in sorted(ids)]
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
    periods = {period: drive.name for drive in drives if (period := drive.sources[0].survey.period)}
    if periods and max(periods) > 1.05 * min(periods):
        ends = " and ".join(f"{periods[p]} every {p / SECOND:g} s" for p in (min(periods), max(periods)))
        raise EdgevsError(f"the tables have different periods: {ends}. Choose one with --period")
    return min(periods, default=SECOND)
