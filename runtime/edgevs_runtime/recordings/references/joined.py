"""A drive whose ticks also hold the columns of its references."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, listed
from edgevs_runtime.bus.decoding import Samples
from edgevs_runtime.recordings.drives import Drive
from edgevs_runtime.recordings.profiles import Profiler
from edgevs_runtime.recordings.references.sync import Match
from edgevs_runtime.recordings.sources import Source
from edgevs_runtime.ticks.ticker import NEVER, Ticks

_SAMPLES_AT_ONCE = 20_000_000
_MOST_STATES = 32
_WIDEST_INTERPOLATION = 2.5  # ticks between two samples


@dataclass(frozen=True)
class Join:
    source: Source
    columns: dict[str, str]  # by the name that each has in the drive
    match: Match | None  # None where both have one clock

    def as_dict(self) -> dict[str, object]:
        figures = ("offset", "drift", "correlation", "uncertainty")
        return {"file": str(self.source.path)} | {name: self.match and getattr(self.match, name) for name in figures}


@dataclass(frozen=True)
class _Track:
    """A column at the ticks for which it has a value."""

    ticks: np.ndarray
    values: np.ndarray


@dataclass
class JoinedDrive(Drive):
    joins: list[Join] = field(default_factory=list)

    def ticks(self, names: Sequence[str], period: int, profiler: Profiler | None = None) -> Iterator[Ticks]:
        tracks = self._tracks(names, period)
        end = None
        for ticks in super().ticks(["" if name in tracks else name for name in names], period, profiler):
            if end is not None and ticks.first < end:
                raise EdgevsError(f"{self.name}: its clock steps back, so no reference can be joined. Split it there")
            end = ticks.first + len(ticks)
            for column, name in enumerate(names):
                if name in tracks:
                    _fill(ticks, column, tracks[name], period, profiler)
            yield ticks

    def _tracks(self, names: Sequence[str], period: int) -> dict[str, _Track]:
        parts: dict[str, list[_Track]] = {}
        for join in self.joins:
            wanted = [name for name in join.columns if name in names]
            at_once = max(_SAMPLES_AT_ONCE // join.source.survey.count, 1)
            for some in (wanted[start : start + at_once] for start in range(0, len(wanted), at_once)):
                series = Drive([join.source]).series([join.columns[name] for name in some])
                for name, (times, values) in zip(some, series, strict=True):
                    if join.match:
                        holds = (times >= join.match.first) & (times <= join.match.last)
                        times, values = join.match.on_drive_clock(times[holds]), values[holds]
                    times = self.sources[0].on_tick_clock(times, period)
                    parts.setdefault(name, []).append(_on_ticks(times, values, period))
        return {name: self._merged(name, tracks) for name, tracks in parts.items()}

    def _merged(self, name: str, tracks: list[_Track]) -> _Track:
        """A recorder's splits follow each other. Two files with one column for the same time are of two drives."""
        ticks, firsts = np.unique(np.concatenate([track.ticks for track in tracks]), return_index=True)
        if len(ticks) < 0.9 * sum(len(track.ticks) for track in tracks):
            files = listed([str(join.source.path) for join in self.joins if name in join.columns], 3)
            raise EdgevsError(f"{self.name}: {files} all have '{name}' for the same time. Give only this drive's")
        return _Track(ticks, np.concatenate([track.values for track in tracks])[firsts])


def _on_ticks(times: np.ndarray, values: np.ndarray, period: int) -> _Track:
    """A reference is never an input, so it may look ahead: each sample goes to its nearest tick."""
    if not len(times):
        return _Track(np.zeros(0, np.int64), values)
    order = np.argsort(times, kind="stable")
    origin = int(times[order[0]] // period)
    places, values = (times[order] - origin * period) / period, values[order]
    ticks = np.unique(np.floor(places + 0.5))
    after = np.minimum(np.searchsorted(places, ticks), len(places) - 1)
    before = np.maximum(after - 1, 0)
    nearest = values[np.where(ticks - places[before] < places[after] - ticks, before, after)]
    is_states = np.ptp(values) < _MOST_STATES and (values == np.round(values)).all()
    may_interpolate = (places[after] - places[before] <= _WIDEST_INTERPOLATION) & (not is_states)
    return _Track(origin + ticks.astype(np.int64), np.where(may_interpolate, np.interp(ticks, places, values), nearest))


def _fill(ticks: Ticks, column: int, track: _Track, period: int, profiler: Profiler | None) -> None:
    numbers = ticks.first + np.arange(len(ticks))
    latest = np.searchsorted(track.ticks, numbers, "right") - 1
    rows = np.flatnonzero(latest >= 0)
    ticks.values[rows, column] = track.values[latest[rows]]
    ticks.ages[rows, column] = np.minimum(numbers[rows] - track.ticks[latest[rows]], NEVER - 1)
    if profiler is not None:
        fresh = np.flatnonzero(ticks.ages[:, column] == 0)
        profiler.add(numbers * period, Samples(fresh, np.full(len(fresh), column), ticks.values[fresh, column]))
