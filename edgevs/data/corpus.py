"""All the drives of a training, surveyed and stored in parallel."""

import logging
import os
import shutil
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from operator import add
from pathlib import Path
from typing import TypeVar

from edgevs.data import store
from edgevs.data.cache import cache_folder
from edgevs.data.store import StoredDrive
from edgevs_runtime.base.errors import EdgevsError, counted
from edgevs_runtime.base.progress import progress
from edgevs_runtime.bus.databases import Database
from edgevs_runtime.bus.frames import ERROR, REMOTE
from edgevs_runtime.bus.signals import Signal, find_signal
from edgevs_runtime.recordings.drives import Paths, all_signals, assemble, choose_period, list_files, load_databases
from edgevs_runtime.recordings.profiles import Profile
from edgevs_runtime.recordings.sources import Source

log = logging.getLogger("edgevs")
T = TypeVar("T")
R = TypeVar("R")
_MOST_WORKERS = 4  # each may hold 200 MB, and more would mostly wait for the interpreter


@dataclass(frozen=True)
class Corpus:
    drives: list[StoredDrive]
    signals: dict[str, Signal]
    period: int
    databases: list[Database]

    def profile(self, name: str) -> Profile:
        return reduce(add, (drive.profile(name) for drive in self.drives))

    def find_sensors(self, names: Sequence[str]) -> list[Signal]:
        """By full or bare names. A name that only a database knows gets its own explanation."""
        seen = {(s.layout.frame_id & ~0xFF * s.layout.j1939, s.bare_name) for s in self.signals.values() if s.layout}
        unseen = [
            s for database in self.databases for s in database.signals
            if s.layout and (s.layout.frame_id & ~0xFF * s.layout.j1939, s.bare_name) not in seen
        ]  # fmt: skip
        where = " and ".join(str(database.path) for database in self.databases) or self.drives[0].drive.name
        found = []
        for name in names:
            is_known = any(name in (signal.name, signal.bare_name) for signal in self.signals.values())
            found.append(find_signal(name, list(self.signals.values()) + ([] if is_known else unseen), where))
        return list(dict.fromkeys(found))

    @property
    def vehicle_ids(self) -> list[int]:
        logged = {
            i for stored in self.drives for ids in stored.drive.tally.values() for i in ids if not i & (ERROR | REMOTE)
        }
        return sorted(logged.union(*(database.frame_ids for database in self.databases)))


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
    files: Paths, dbc: Paths, period: float | None, missing: Sequence[float], skip_unreadable: bool
) -> Corpus:
    """Survey the files. Nothing is decoded yet."""
    databases, paths = load_databases(dbc), list_files(files)

    def source(path: Path) -> Source | EdgevsError:
        try:
            survey = store.known_survey(path, missing) or store.take_survey(path, missing)
            if not survey.has_clock and not survey.is_table:
                raise EdgevsError(f"{path} has no timestamps, so it cannot train. Record with candump -l (or -ta)")
        except EdgevsError as error:
            return error
        return Source(path, missing, survey)

    results = in_parallel(source, paths, "reading")
    failures = [result for result in results if isinstance(result, EdgevsError)]
    if failures and (not skip_unreadable or len(failures) == len(paths)):
        others = (
            f", or add --skip-unreadable to leave out {counted(len(failures), 'such file')}"
            if len(failures) < len(paths)
            else ""
        )
        raise EdgevsError(f"{failures[0]}{others}")
    for failure in failures:
        log.warning("skipped: %s", failure)
    sources: dict[str, Source] = {}
    for result in (result for result in results if isinstance(result, Source)):
        first = sources.setdefault(store.content_hash(result.path), result)
        if first is not result:  # it would validate the model on what it trained on
            log.warning("skipped: %s is a copy of %s", result.path, first.path)
    drives = assemble(list(sources.values()), databases)
    signals, step = all_signals(drives, databases), choose_period(drives, period)
    for drive in (drive for drive in drives if not drive.signals):
        log.warning("skipped: no frame of %s is in the databases", drive.name)
    return Corpus([StoredDrive(d, step) for d in drives if d.signals], {s.name: s for s in signals}, step, databases)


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
