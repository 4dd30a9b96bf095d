"""All the drives of a training, surveyed and stored in parallel."""

import logging
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from pathlib import Path
from typing import Protocol, TypeVar

from edgevs.data import store
from edgevs.data.cache import cache_folder
from edgevs.data.store import StoredDrive
from edgevs_runtime.base.errors import EdgevsError, counted
from edgevs_runtime.base.progress import progress
from edgevs_runtime.bundle.classes import Classes
from edgevs_runtime.bundle.hints import Hints
from edgevs_runtime.bundle.manifest import Input
from edgevs_runtime.bundle.spec import Spec
from edgevs_runtime.bus import j1939
from edgevs_runtime.bus.databases import Database
from edgevs_runtime.bus.frames import ERROR, REMOTE, SECOND
from edgevs_runtime.bus.signals import Signal, find_signal, matches_any, named
from edgevs_runtime.recordings import references
from edgevs_runtime.recordings.binding import value_table
from edgevs_runtime.recordings.drives import all_signals, assemble, choose_period, load_databases
from edgevs_runtime.recordings.paths import Paths
from edgevs_runtime.recordings.profiles import Profile
from edgevs_runtime.recordings.sources import Source, check_hints_were_used, report
from edgevs_runtime.ticks.ticker import period_in_microseconds

log = logging.getLogger("edgevs")
T = TypeVar("T")
R = TypeVar("R")
_MOST_WORKERS = 4  # each may hold 200 MB, and more would mostly wait for the interpreter


class Earlier(Protocol):
    """The card of a model that is added to. New files are read, and their columns are named, as its own were."""

    @property
    def hints(self) -> Hints | None: ...

    @property
    def inputs(self) -> Mapping[str, Input]: ...


@dataclass(frozen=True)
class Corpus:
    drives: list[StoredDrive]
    signals: dict[str, Signal]
    period: int
    databases: list[Database]
    hints: Hints = field(default_factory=Hints)
    reference_columns: frozenset[str] = frozenset()  # they can be sensors, but never inputs
    spec: Spec = field(default_factory=Spec)
    formulas: dict[str, str] = field(default_factory=dict)  # of the derived signals
    classes: dict[str, Classes] = field(default_factory=dict)  # of the sensors that are read on the model's scale

    @property
    def description(self) -> str:
        """Where its names come from."""
        return " and ".join(str(database.path) for database in self.databases) or self.drives[0].drive.name

    def value_table(self, name: str) -> Mapping[float, str]:
        return value_table(self.signals[name], self.databases)

    def profile(self, name: str) -> Profile:
        return reduce(add, (drive.profile(name) for drive in self.drives))

    def find_sensors(self, names: Sequence[str]) -> list[Signal]:
        """By full or bare names. A name that only a database knows gets its own explanation."""
        recorded = list(self.signals.values())
        columns = [signal for signal in recorded if signal.name in self.reference_columns]
        found = []
        for name in names:
            if named(name, columns) and name not in self.signals:
                signals = columns  # who gives a reference means its Torque [Nm], and not the bus's Torque
            else:
                signals = recorded if named(name, recorded) else recorded + self._unrecorded()
            found.append(find_signal(name, signals, self.description))
        return list(dict.fromkeys(found))

    def _unrecorded(self) -> list[Signal]:
        seen = {_whoever_sends(signal) for signal in self.signals.values()}
        return [s for database in self.databases for s in database.signals if _whoever_sends(s) not in seen]

    def as_patterns(self, patterns: Sequence[str]) -> list[str]:
        """One that fits no signal as a pattern, but one alone as a name, becomes that signal's full name."""
        signals = list(self.signals.values())

        def spelt_out(pattern: str) -> str:
            found = [] if any(matches_any(signal, [pattern]) for signal in signals) else named(pattern, signals)
            return found[0].name if len(found) == 1 else pattern

        return [spelt_out(pattern) for pattern in patterns]

    @property
    def vehicle_ids(self) -> list[int]:
        logged = {
            i for stored in self.drives for ids in stored.drive.tally.values() for i in ids if not i & (ERROR | REMOTE)
        }
        return sorted(logged.union(*(database.frame_ids for database in self.databases)))


def _whoever_sends(signal: Signal) -> tuple[int, str] | None:
    if signal.layout is None:
        return None
    sender = j1939.SENDER if signal.layout.j1939 else 0
    return signal.layout.frame_id & ~sender, signal.bare_name


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(work: Callable[[T], R], items: Sequence[T], title: str) -> list[R]:
    """In threads: the work is in array operations, which release the interpreter's lock."""
    pool = ThreadPoolExecutor(min(cores(), _MOST_WORKERS))
    try:
        with progress(title, len(items)) as advance:
            results = []
            for result in pool.map(work, items):
                results.append(result)
                advance(1)
            return results
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def open_corpus(
    files: Paths,
    dbc: Paths,
    period: float | None,
    missing: Sequence[float],
    skip_unreadable: bool,
    *,
    hints: Hints | None = None,
    reference: Paths = (),
    sync: Mapping[str, str] | None = None,
    earlier: Earlier | None = None,
) -> Corpus:
    """Survey the files, and join the references. Nothing is decoded yet but what `sync` needs."""
    given = hints or Hints()
    hints = given.over(earlier.hints if earlier else None)
    paths, reference_paths = references.split_files(files, reference, sync)
    databases = load_databases(dbc, paths)
    sources = _without_copies(_surveyed(paths, missing, hints, skip_unreadable))
    reference_sources = _surveyed(reference_paths, missing, hints, skip_unreadable)
    check_hints_were_used(given, sources + reference_sources)
    known = [entry.signal for entry in earlier.inputs.values()] if earlier else []
    drives = assemble(sources, databases, known)
    signals, step = all_signals(drives, databases), choose_period(drives, period)
    period_in_microseconds(step / SECOND)  # a table may be faster than a model can tick
    for drive in (drive for drive in drives if not drive.signals):
        log.warning("skipped: no frame of %s is in the databases", drive.name)
    drives = [drive for drive in drives if drive.signals]
    # A logger's own channels will not be on the bus, so they count as a reference's columns.
    recorded = {signal.name for drive in drives for signal in drive.signals if signal.layout or drive.is_table}
    if reference_sources:
        references.check_references(reference_sources)
        report(reference_sources)
        syncs = {column: find_signal(name, signals, drives[0].name) for column, name in (sync or {}).items()}
        drives = references.join_for_training(drives, reference_sources, syncs, store.remembered_match)
        signals, hints = all_signals(drives, databases), replace(hints, sync=hints.sync | syncs)
    by_name = {signal.name: signal for signal in signals}
    stored = [StoredDrive(drive, step) for drive in drives]
    return Corpus(stored, by_name, step, databases, hints, frozenset(by_name.keys() - recorded))


def _surveyed(paths: Sequence[Path], missing: Sequence[float], hints: Hints, skip_unreadable: bool) -> list[Source]:
    def source_or_failure(path: Path) -> Source | EdgevsError:
        try:
            source = store.surveyed(path, missing, hints)
        except EdgevsError as error:
            return error
        if not source.survey.has_clock and not source.survey.is_table:
            return EdgevsError(f"{path} has no timestamps, so it cannot train. Record with candump -l (or -ta)")
        return source

    results = in_parallel(source_or_failure, paths, "reading") if paths else []
    failures = [result for result in results if isinstance(result, EdgevsError)]
    if failures and len(failures) == len(paths):
        raise failures[0]
    if failures and not skip_unreadable:
        raise EdgevsError(f"{failures[0]}, or add --skip-unreadable to leave out {counted(len(failures), 'such file')}")
    for failure in failures:
        log.warning("skipped: %s", failure)
    return [result for result in results if isinstance(result, Source)]


def _without_copies(sources: list[Source]) -> list[Source]:
    """A copy would validate the model on what it trained on."""
    originals: dict[str, Source] = {}
    for source in sources:
        original = originals.setdefault(store.content_hash(source.path), source)
        if original is not source:
            log.warning("skipped: %s is a copy of %s", source.path, original.path)
    return list(originals.values())


def store_corpus(corpus: Corpus) -> None:
    new = [stored for stored in corpus.drives if not stored.is_stored]
    needed = (
        sum(stored.drive.expected_ticks(corpus.period) * len(stored.drive.signals) for stored in new)
        * store.BYTES_PER_CELL
    )
    if needed > (free := shutil.disk_usage(cache_folder()).free):
        raise EdgevsError(
            f"the decoded ticks need {needed / 1e9:.3g} GB, and {cache_folder()} has {free / 1e9:.3g} GB free. "
            "Set EDGEVS_CACHE to a larger disk, run edgevs cache --clear, or give a longer --period"
        )
    in_parallel(StoredDrive.store, new, "decoding")
