"""What is in these files?"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import reduce
from operator import add

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.progress import tracked
from edgevs_runtime.base.units import plain
from edgevs_runtime.bundle.hints import as_hints
from edgevs_runtime.bus.databases import Database
from edgevs_runtime.bus.frames import SECOND, id_text
from edgevs_runtime.bus.signals import Signal, matches_any
from edgevs_runtime.recordings.buses import UnclearBus, unknown_ids
from edgevs_runtime.recordings.drives import Drive, bind, load_databases, open_drives
from edgevs_runtime.recordings.paths import Paths, as_paths
from edgevs_runtime.recordings.profiles import Profile, Profiler

log = logging.getLogger("edgevs")


@dataclass(frozen=True)
class SignalInfo:
    """With only a database, all but the first three are None."""

    name: str
    unit: str
    bus: str | None
    kind: str | None = None
    samples: int | None = None
    rate: float | None = None  # Hz
    min: float | None = None
    max: float | None = None
    gaps: int | None = None


@dataclass(frozen=True)
class DriveInfo:
    files: list[str]
    format: str
    frames: int  # or rows
    duration: float | None
    skipped: int
    rejected: dict[str, dict[str, int]] = field(default_factory=dict)  # message -> reason -> count
    guesses: list[str] = field(default_factory=list)  # about a table's clock and shape


@dataclass(frozen=True)
class Inspection:
    frames: int
    duration: float
    skipped: int
    buses: dict[str, int]  # frames on each
    unknown_ids: dict[str, list[str]]
    drives: list[DriveInfo]
    signals: list[SignalInfo]

    def as_dict(self) -> dict[str, object]:
        return asdict(self)


def inspect(
    files: Paths = (),
    dbc: Paths = (),
    *,
    filter: Iterable[str] = (),
    missing: Sequence[float] = (),
    time: Iterable[str] = (),
    shape: str | None = None,
    sheet: str | None = None,
) -> Inspection:
    """Describe logs or tables and their signals; with no files, the signals of the databases."""
    paths = as_paths(files)
    databases = load_databases(dbc, paths)
    if not paths and not databases:
        raise EdgevsError("there is nothing to inspect. Name a log or a table, or a database with --dbc")
    patterns = [filter] if isinstance(filter, str) else list(filter)

    def wanted(signal: Signal) -> bool:
        is_in_name = any(plain(pattern).lower() in plain(signal.name).lower() for pattern in patterns)
        return not patterns or is_in_name or matches_any(signal, patterns)

    if not paths:
        listed = [
            SignalInfo(s.name, s.unit, database.bus) for database in databases for s in database.signals if wanted(s)
        ]
        return Inspection(0, 0.0, 0, {}, {}, [], listed)
    drives = open_drives(paths, [], missing, as_hints(time, shape, sheet))
    _bind_without_guessing(drives, databases)
    found: dict[str, list[tuple[Signal, Profile, bool]]] = {}
    for drive in tracked(drives, "decoding"):
        signals = [signal for signal in drive.signals if wanted(signal)]
        for signal, profile in zip(signals, _profiles(drive, signals), strict=True):
            found.setdefault(signal.name, []).append((signal, profile, drive.sources[0].survey.has_clock))
    return _summary(drives, databases, [info for parts in found.values() if (info := _describe(parts)).samples])


def _bind_without_guessing(drives: list[Drive], databases: list[Database]) -> None:
    """Where a database may describe several buses, show each apart."""
    while True:
        try:
            return bind(drives, databases)
        except UnclearBus as unclear:
            log.warning("%s", unclear)
            networks = [own for database in databases for own in database.networks or [database]]
            others = [network for network in networks if (network.title, network.bus) != (unclear.database.title, None)]
            databases = others + [replace(unclear.database, bus=bus) for bus in unclear.buses]


def _profiles(drive: Drive, signals: list[Signal]) -> list[Profile]:
    profiler = Profiler(len(signals))
    for times, samples in drive.samples([signal.name for signal in signals]) if signals else ():
        profiler.add(times, samples)
    return profiler.profiles()


def _describe(parts: list[tuple[Signal, Profile, bool]]) -> SignalInfo:
    signal, profile = parts[0][0], reduce(add, (profile for _, profile, _ in parts))
    cycle = profile.cycle if all(has_clock for *_, has_clock in parts) else None
    rate = float(f"{SECOND / cycle:.4g}") if cycle else None
    bus = signal.layout.bus if signal.layout else None
    return SignalInfo(
        signal.name,
        signal.unit,
        bus,
        profile.kind(signal),
        profile.samples,
        rate,
        profile.low,
        profile.high,
        profile.gaps,
    )


def _summary(drives: list[Drive], databases: list[Database], signals: list[SignalInfo]) -> Inspection:
    infos, buses, unknown = [], dict[str, int](), dict[str, set[int]]()
    for drive in drives:
        surveys = [source.survey for source in drive.sources]
        duration = sum(survey.duration for survey in surveys) / SECOND if surveys[0].has_clock else None
        frames, skipped = sum(survey.count for survey in surveys), sum(survey.skipped for survey in surveys)
        files = [str(source.path) for source in drive.sources]
        guesses = [guess.text for survey in surveys for guess in survey.findings.guesses]
        infos.append(DriveInfo(files, surveys[0].format, frames, duration, skipped, drive.rejected, guesses))
        tally = drive.tally
        for bus, ids in sorted(unknown_ids(drive.signals, tally).items()):
            buses[bus] = buses.get(bus, 0) + sum(tally[bus].values())
            here = {signal.layout.frame_id for signal in drive.signals if signal.layout and signal.layout.bus == bus}
            described = [database.frame_ids for database in databases if here & database.frame_ids]  # if with no signal
            unknown.setdefault(bus, set()).update(set(ids).difference(*described))
    return Inspection(
        sum(info.frames for info in infos),
        sum(info.duration or 0.0 for info in infos),
        sum(info.skipped for info in infos),
        buses,
        {bus: [id_text(i) for i in sorted(ids)] for bus, ids in unknown.items() if ids},
        infos,
        signals,
    )
