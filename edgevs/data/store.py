"""The tick store: each drive is decoded once, into memory-mapped NumPy files of one chunk of ticks each.

A chunk has a record per signal, so training reads only the signals that it uses, and checks only their checksums.
"""

import hashlib
import logging
import shutil
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np
from filelock import FileLock

from edgevs.data.cache import cache_path
from edgevs_runtime.base.atomic import new_file
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.in_memory import InMemory
from edgevs_runtime.base.streams import Damage, on_disk, read_chunks
from edgevs_runtime.bundle.hints import Hints
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.recordings.drives import Drive
from edgevs_runtime.recordings.profiles import Profile, Profiler
from edgevs_runtime.recordings.references import find_match
from edgevs_runtime.recordings.references.joined import JoinedDrive
from edgevs_runtime.recordings.references.sync import Match
from edgevs_runtime.recordings.sources import Source, Survey
from edgevs_runtime.ticks.ticker import NEVER, Ticks

log = logging.getLogger("edgevs")
T = TypeVar("T")
CHUNK_TICKS = 2048
BYTES_PER_CELL = 6
_INDEX = "index"


def remember(path: Path, content: object) -> None:
    encoded = msgspec.msgpack.encode(content)
    with new_file(path) as scratch:
        scratch.write_bytes(zlib.crc32(encoded).to_bytes(4, "little") + encoded)


def recall(path: Path, kind: type[T]) -> T | None:
    try:
        raw = path.read_bytes()
        checksum, encoded = raw[:4], raw[4:]
        is_whole = checksum == zlib.crc32(encoded).to_bytes(4, "little")
        return msgspec.msgpack.decode(encoded, type=kind) if is_whole else None
    except (OSError, msgspec.MsgspecError):
        return None


def content_hash(path: Path) -> str:
    """A file is read for this only when it is new or has been touched."""
    if isinstance(path, InMemory):
        return path.digest
    try:
        stat = on_disk(path).stat()
        stamp = cache_path("stamps", str(path.resolve()), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino)
        if known := recall(stamp, str):
            return known
        digest = hashlib.sha256()
        for block in _blocks(path):
            digest.update(block)
    except OSError as error:
        raise EdgevsError(f"cannot read {path}: {error.strerror}. Check the path and its permissions") from error
    remember(stamp, digest.hexdigest())
    return digest.hexdigest()


def _blocks(path: Path) -> Iterator[bytes]:
    if on_disk(path) != path:  # it lies in an archive
        yield from read_chunks(path, Damage())
        return
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            yield block


def surveyed(path: Path, missing: Sequence[float], hints: Hints) -> Source:
    """A file is read for this only the first time."""
    entry = cache_path("surveys", content_hash(path), missing, replace(hints, sync={}))
    if known := recall(entry, Survey):
        return Source(path, missing, known, hints=hints)
    survey = Source(path, missing, spool=False, hints=hints).survey
    remember(entry, survey)
    return Source(path, missing, survey, hints=hints)


def _identity(source: Source) -> tuple[object, ...]:
    """All that decides what is read from a file."""
    return content_hash(source.path), source.missing, source.hints if source.survey.is_table else None


def remembered_match(drive: Drive, signal: Signal, reference: Source, column: str) -> Match:
    files = [_identity(source) for source in [*drive.sources, reference]]
    own = next((own for own in drive.signals if own.name == signal.name), None)
    entry = cache_path("surveys", "match", files, own, column)
    if (match := recall(entry, Match)) is None:
        remember(entry, match := find_match(drive, signal, reference, column))
    return match


@dataclass(frozen=True)
class _Chunk:
    first: int
    length: int
    starts_segment: bool


@dataclass(frozen=True)
class _Index:
    chunks: list[_Chunk]
    profiles: list[Profile]


def _record(length: int) -> np.dtype:
    # Values are kept as float32 distances from an origin, so that an odometer or a position keeps its last digits.
    return np.dtype([("checksum", "<u4"), ("origin", "<f8"), ("values", "<f4", (length,)), ("ages", "<u2", (length,))])


def _origins(values: np.ndarray) -> np.ndarray:
    """Each column's value nearest to zero, or zero if it has both signs. So a zero stays exactly that."""
    return np.nan_to_num(np.clip(0, np.fmin.reduce(values), np.fmax.reduce(values)))


def _checksums(records: np.ndarray) -> list[int]:
    return [zlib.crc32(row[4:].data) for row in records.view(np.uint8).reshape(len(records), records.itemsize)]


class StoredDrive:
    """Its ticks are numbered from 0, through all its segments."""

    def __init__(self, drive: Drive, period: int) -> None:
        self.drive, self.period = drive, period
        self._columns = {signal.name: column for column, signal in enumerate(drive.signals)}
        files: list[object] = [_identity(source) for source in drive.sources]
        if isinstance(drive, JoinedDrive):
            files += [(_identity(join.source), join.columns, join.match) for join in drive.joins]
        self.folder = cache_path("ticks", files, [signal.layout or signal.name for signal in drive.signals], period)
        self._index = self._read_index()

    def _read_index(self) -> _Index | None:
        return recall(self.folder / _INDEX, _Index)

    @property
    def is_stored(self) -> bool:
        self._index = self._index or self._read_index()
        return self._index is not None

    @property
    def _stored(self) -> _Index:
        if not self.is_stored:
            self.store()
        assert self._index
        return self._index

    def __len__(self) -> int:
        return sum(chunk.length for chunk in self._stored.chunks)

    def profile(self, name: str) -> Profile:
        return self._stored.profiles[self._columns[name]] if name in self._columns else Profile()

    def store(self, damaged: bool = False) -> None:
        """The index is written last, so an entry without one is half written."""
        with FileLock(self.folder.with_suffix(".lock")):
            if self.is_stored and not damaged:  # another training stored it meanwhile
                return
            try:
                shutil.rmtree(self.folder, ignore_errors=True)
                self.folder.mkdir(parents=True, exist_ok=True)
                profiler = Profiler(len(self._columns))
                blocks = _in_chunks(self._ticks(profiler))
                chunks = [self._write_chunk(number, ticks) for number, ticks in enumerate(blocks)]
            except OSError as error:
                raise EdgevsError(
                    f"cannot write to the cache {self.folder}: {error}. Make room, or set EDGEVS_CACHE"
                ) from error
            self._index = _Index(chunks, profiler.profiles())
            remember(self.folder / _INDEX, self._index)

    def _ticks(self, profiler: Profiler) -> Iterator[Ticks]:
        return self.drive.ticks(list(self._columns), self.period, profiler)

    def _write_chunk(self, number: int, ticks: Ticks) -> _Chunk:
        records = np.zeros(ticks.values.shape[1], _record(len(ticks)))
        records["origin"] = _origins(ticks.values)
        with np.errstate(over="ignore"):
            np.subtract(ticks.values.T, records["origin"][:, None], out=records["values"], casting="unsafe")
        records["ages"] = ticks.ages.T
        records["checksum"] = _checksums(records)
        np.save(self.folder / f"{number}.npy", records)
        return _Chunk(ticks.first, len(ticks), ticks.starts_segment)

    def _load(self, number: int, length: int, columns: list[int]) -> np.ndarray | None:
        try:
            mapped = np.load(self.folder / f"{number}.npy", "r")
            records = np.asarray(mapped[columns]) if mapped.dtype == _record(length) else None
        except Exception:  # a damaged header raises whatever it happens to trip
            return None
        return records if records is not None and records["checksum"].tolist() == _checksums(records) else None

    def _load_or_mend(self, number: int, length: int, columns: list[int]) -> np.ndarray:
        if (records := self._load(number, length, columns)) is not None:
            return records
        log.warning("the cache of %s is damaged, so it is decoded again", self.drive.name)
        self.store(damaged=True)
        if (records := self._load(number, length, columns)) is None:
            raise EdgevsError(f"{self.folder} does not keep what is written to it. Set EDGEVS_CACHE to another disk")
        return records

    def read(self, names: Sequence[str], start: int, stop: int) -> Iterator[tuple[int, Ticks]]:
        """Pieces of the ticks from `start` to `stop`, each with the number of its first."""
        places = [place for place, name in enumerate(names) if name in self._columns]
        columns, offset = [self._columns[names[place]] for place in places], 0
        for number, chunk in enumerate(self._stored.chunks):
            first, last = max(start - offset, 0), min(stop - offset, chunk.length)
            if first < last:
                records = self._load_or_mend(number, chunk.length, columns)
                values = np.full((last - first, len(names)), np.nan)
                ages = np.full((last - first, len(names)), NEVER, np.uint16)
                values[:, places] = records["values"][:, first:last].T + records["origin"]
                ages[:, places] = records["ages"][:, first:last].T
                yield offset + first, Ticks(chunk.first + first, values, ages, chunk.starts_segment and not first)
            offset += chunk.length


def _in_chunks(blocks: Iterator[Ticks]) -> Iterator[Ticks]:
    waiting: list[Ticks] = []

    def joined() -> Ticks:
        values, ages = np.concatenate([t.values for t in waiting]), np.concatenate([t.ages for t in waiting])
        return Ticks(waiting[0].first, values, ages, waiting[0].starts_segment)

    for block in blocks:
        if block.starts_segment and waiting:
            yield joined()
            waiting = []
        waiting.append(block)
        if sum(map(len, waiting)) > CHUNK_TICKS:
            *full, rest = joined().parts(CHUNK_TICKS)
            yield from full
            waiting = [rest]
    if waiting:
        yield joined()
