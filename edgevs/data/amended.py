"""Stored drives with columns that are computed from their others: derived signals, and clean truths."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from edgevs.data.cache import cache_path
from edgevs.data.corpus import Corpus, in_parallel
from edgevs.data.store import StoredDrive
from edgevs_runtime.bus.decoding import Samples
from edgevs_runtime.recordings.profiles import Profile, Profiler
from edgevs_runtime.ticks.derived import Column, Deriver
from edgevs_runtime.ticks.history import Limits
from edgevs_runtime.ticks.ticker import Ticks

Computation = Callable[[StoredDrive], Iterator[Ticks]]  # gives the new columns, for all ticks of a drive


class AmendedDrive(StoredDrive):
    """`names` are added to the columns of `base`, or replace them. `key` is all that decides them beside it."""

    def __init__(self, base: StoredDrive, names: Sequence[str], key: object, computation: Computation) -> None:
        self.drive, self.period = base.drive, base.period
        self._base, self._computation = base, computation
        self._columns = {name: column for column, name in enumerate(names)}
        self.folder = cache_path("amended", base.folder.name, names, key)
        self._index = self._read_index()

    def _ticks(self, profiler: Profiler) -> Iterator[Ticks]:
        for ticks in self._computation(self._base):
            rows, columns = np.nonzero(ticks.ages == 0)
            times = (ticks.first + np.arange(len(ticks))) * self.period
            profiler.add(times, Samples(rows, columns, ticks.values[rows, columns]))
            yield ticks

    def profile(self, name: str) -> Profile:
        recorded = self._base.profile(name)
        if name not in self._columns:
            return recorded
        own = super().profile(name)
        return replace(recorded, samples=own.samples, low=own.low, high=own.high) if recorded.samples else own

    def read(self, names: Sequence[str], start: int, stop: int) -> Iterator[tuple[int, Ticks]]:
        is_own = np.array([name in self._columns for name in names], bool)
        if not is_own.any():
            yield from self._base.read(names, start, stop)
            return
        pieces = zip(self._base.read(names, start, stop), super().read(names, start, stop), strict=True)
        for (first, ticks), (_, own) in pieces:
            ticks.values[:, is_own], ticks.ages[:, is_own] = own.values[:, is_own], own.ages[:, is_own]
            yield first, ticks


def amended(corpus: Corpus, names: Sequence[str], key: object, computation: Computation, title: str) -> Corpus:
    """`key` is all that decides the new columns beside the drive's ticks and the names of its files."""
    drives: list[StoredDrive] = [
        AmendedDrive(stored, names, [key, stored.drive.name], computation) for stored in corpus.drives
    ]
    in_parallel(StoredDrive.store, [stored for stored in drives if not stored.is_stored], title)
    return replace(corpus, drives=drives)


def with_derived(corpus: Corpus, names: Sequence[str], operands: Mapping[str, Limits]) -> Corpus:
    """With the values of these derived signals, each drive from a cold start."""
    if not names:
        return corpus
    columns = [Column(name, Limits(0, 0, 0), corpus.formulas[name]) for name in names]
    columns += [Column(name, limits) for name, limits in operands.items()]
    return amended(corpus, names, columns, partial(_derived, columns, len(names)), "deriving")


def _derived(columns: list[Column], count: int, stored: StoredDrive) -> Iterator[Ticks]:
    deriver = Deriver(columns, stored.period)
    for _, ticks in stored.read([column.name for column in columns], 0, len(stored)):
        yield from deriver.push(ticks).parts(len(ticks), count)
