"""Examples for training: windows and truths at a bounded number of ticks, drawn from the store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from edgevs.data.corpus import Corpus
from edgevs.data.limits import truth_age
from edgevs.data.splitting import Stretch
from edgevs_runtime.replay.traces import corrupt_spikes
from edgevs_runtime.ticks.history import PRESENT, History, Limits, Window

BUDGET = 24_000_000  # numbers in one set of examples
FEWEST_STRETCHES = 24
_CELLS_AT_ONCE = 60_000  # ticks times signals


@dataclass(frozen=True)
class Examples:
    windows: np.ndarray  # (example, signal, feature), in physical units
    truths: np.ndarray  # (example, sensor, tick), the last being `lead` ticks ahead; NaN where stale or corrupt
    groups: np.ndarray  # (example,)
    follows: np.ndarray  # (example,): whether it lies in one run with the example before it
    phases: np.ndarray  # (example,): 1 where a state steps; between two steps, the share of a stride since the last
    places: np.ndarray  # (example, 2): its drive, and its tick in that
    is_complete: bool  # whether all ticks with a truth are here

    def __len__(self) -> int:
        return len(self.windows)

    def rows_of(self, sensor: int, most: int | None = None) -> np.ndarray:
        """Where this sensor has a truth; at most so many, evenly spread."""
        return thinned(np.flatnonzero(~np.isnan(self.truths[:, sensor, -1])), most)


def thinned(rows: np.ndarray, most: int | None) -> np.ndarray:
    return rows if most is None or len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]


class Pick(NamedTuple):
    """The ticks of a stretch that become examples, in the order that they take."""

    stretch: Stretch
    truths: np.ndarray  # as `ExampleSource.truths` gives them
    ticks: np.ndarray  # from the stretch's start
    is_cold: bool = False  # as if the runtime had been switched on at the stretch's start
    delays: np.ndarray | None = None  # each tick's distance after a step of the state, if some lie between steps


@dataclass(frozen=True)
class ExampleSource:
    corpus: Corpus
    window: Window
    lead: int
    signals: Mapping[str, Limits]
    sensors: Mapping[str, Limits]

    def with_signals(self, names: Sequence[str]) -> "ExampleSource":
        return replace(self, signals={name: self.signals[name] for name in names})

    def room(self, budgets: int = 1) -> int:
        """How many examples may be held at a time."""
        size = len(self.signals) * self.window.features + len(self.sensors) * self.window.ticks
        return max(budgets * BUDGET // size, 256)

    def draw(
        self, stretches: Sequence[Stretch], seed: Sequence[int] = (0,), most: int | None = None, budgets: int = 1
    ) -> Examples:
        """All ticks with a truth if they fit the budget; else random ticks of random stretches."""
        random, most = np.random.default_rng(list(seed)), min(self.room(budgets), most or BUDGET)
        picks = self.some_with_truths(stretches, random, most)
        share = most / max(sum(len(pick.ticks) for pick in picks), 1)
        for place, pick in enumerate(picks if share < 1 else []):
            ticks = random.choice(pick.ticks, max(1, int(share * len(pick.ticks))), replace=False)
            picks[place] = pick._replace(ticks=np.sort(ticks))
        return self.assemble(picks, stride=0, is_complete=share >= 1)

    def some_with_truths(self, stretches: Sequence[Stretch], random: np.random.Generator, enough: int) -> list[Pick]:
        """Random stretches, in order of time, with over `enough` ticks that have a truth, and some of each sensor."""
        picks, count = list[Pick](), 0
        has_truth = np.zeros(len(self.sensors), bool)
        for place in random.permutation(len(stretches)):
            is_enough = count > enough and len(picks) >= FEWEST_STRETCHES
            if is_enough and (has_truth.all() or len(picks) > 20 * FEWEST_STRETCHES):
                break
            truths = self.truths(stretches[place])
            known = ~np.isnan(truths[self.window.ticks - 1 :])
            adds_a_sensor = not has_truth[known.any(axis=0)].all()
            if known.any() and (adds_a_sensor or not is_enough):
                has_truth |= known.any(axis=0)
                picks.append(Pick(stretches[place], truths, np.flatnonzero(known.any(axis=1))))
                count += len(picks[-1].ticks)
        return sorted(picks, key=lambda pick: (pick.stretch.drive, pick.stretch.start))

    def assemble(self, picks: Sequence[Pick], stride: int, is_complete: bool) -> Examples:
        count = sum(len(pick.ticks) for pick in picks)
        examples = Examples(
            windows=np.empty((count, len(self.signals), self.window.features), np.float32),
            truths=np.empty((count, len(self.sensors), self.window.ticks), np.float32),
            groups=np.empty(count, np.intp),
            follows=np.zeros(count, bool),
            phases=np.ones(count, np.float32),
            places=np.empty((count, 2), np.intp),
            is_complete=is_complete,
        )
        stop = 0
        for pick in (pick for pick in picks if len(pick.ticks)):
            start, stop = stop, stop + len(pick.ticks)
            segments = self._fill_windows(examples.windows[start:stop], pick)
            patches = pick.truths[pick.ticks[:, None] + np.arange(self.window.ticks)]
            examples.truths[start:stop] = patches.transpose(0, 2, 1)
            examples.groups[start:stop] = pick.stretch.group
            examples.places[start:stop, 0] = pick.stretch.drive
            examples.places[start:stop, 1] = pick.stretch.start + pick.ticks
            for part in pick.stretch.parts:
                examples.groups[start:stop][pick.ticks + pick.stretch.start >= part.start] = part.group
            delays = np.zeros_like(pick.ticks) if pick.delays is None else pick.delays
            is_next = np.diff(pick.ticks - delays) == np.where(delays[1:], 0, stride)
            examples.follows[start + 1 : stop] = is_next & (np.diff(segments) == 0)
            examples.phases[start:stop][delays > 0] = delays[delays > 0] / stride
        return examples

    def sensors_with_fewer_truths(self, stretches: Sequence[Stretch], least: int) -> list[str]:
        counts = np.zeros(len(self.sensors), int)
        for stretch in stretches:
            counts += (~np.isnan(self.truths(stretch)[self.window.ticks - 1 :])).sum(axis=0)
            if counts.min() >= least:
                break
        return [name for name, count in zip(self.sensors, counts, strict=True) if count < least]

    def spikes(self, stretches: Sequence[Stretch]) -> dict[str, int]:
        """How many of each sensor's values are left out as corrupt."""
        counts = np.zeros(len(self.sensors), int)
        for stretch in stretches:
            counts += self._spikes(self._recorded(stretch))[self.window.ticks - 1 :].sum(axis=0)
        return dict(zip(self.sensors, counts.tolist(), strict=True))

    def truths(self, stretch: Stretch) -> np.ndarray:
        """(tick, sensor), such that the example at tick t of the stretch has the rows from t on."""
        truths = self._recorded(stretch)
        truths[self._spikes(truths)] = np.nan
        if stretch.parts:
            ticks = np.arange(stretch.start - self.window.ticks + 1, stretch.stop)
            counts = np.any([(part.start <= ticks) & (ticks < part.stop) for part in stretch.parts], axis=0)
            truths[~counts] = np.nan
        return truths

    def is_plausible(self, truths: np.ndarray) -> np.ndarray:
        """Of (example, sensor, tick). A truth far beyond the limits counts in the figures, but teaches nothing."""
        low, high = np.array([(limits.low, limits.high) for limits in self.sensors.values()]).T[..., None]
        return (truths >= 2 * low - high) & (truths <= 2 * high - low)

    def _spikes(self, truths: np.ndarray) -> np.ndarray:
        return np.column_stack([corrupt_spikes(*own) for own in zip(truths.T, self.sensors.values(), strict=True)])

    def _recorded(self, stretch: Stretch) -> np.ndarray:
        ages = np.array([truth_age(self.corpus.signals[name], limits) for name, limits in self.sensors.items()])
        origin = stretch.start + self.lead - self.window.ticks + 1
        truths = np.full((len(stretch) + self.window.ticks - 1, len(ages)), np.nan, np.float32)
        drive, breaks = self.corpus.drives[stretch.drive], []
        for first, ticks in drive.read(list(self.sensors), min(origin, stretch.start), stretch.stop + self.lead):
            is_usable = (ticks.ages <= ages) & (np.abs(ticks.values) < 1e15)  # squares of larger ones overflow
            wanted = np.where(is_usable, ticks.values, np.nan)[max(origin - first, 0) :]
            truths[max(first - origin, 0) :][: len(wanted)] = wanted
            if ticks.starts_segment:
                breaks.append(first - origin)
        for row in breaks:  # nothing before a break forecasts what comes after it
            truths[max(row, 0) : max(row + self.lead, 0)] = np.nan
        return truths

    def _fill_windows(self, windows: np.ndarray, pick: Pick) -> np.ndarray:
        """Gives the number of the segment that each lies in."""
        order = np.argsort(pick.ticks)
        wanted = pick.ticks[order] + pick.stretch.start
        waits = [min(limits.max_age, self.window.reach) for limits in self.signals.values() if limits.as_rate]
        needed = self.window.reach + 2 * max(waits, default=0)
        start, stop = pick.stretch.start if pick.is_cold else int(wanted[0]) - needed, int(wanted[-1]) + 1
        history, segments = History(self.window, list(self.signals.values())), np.zeros(len(wanted), np.intp)
        filled = 0
        for first, piece in self.corpus.drives[pick.stretch.drive].read(list(self.signals), start, stop):
            segments[order[filled:]] += piece.starts_segment
            for ticks in piece.parts(max(64, _CELLS_AT_ONCE // len(self.signals))):
                offset = first + ticks.first - piece.first
                until = int(np.searchsorted(wanted, offset + len(ticks)))
                windows[order[filled:until]] = history.push(ticks, wanted[filled:until] - offset).windows
                filled = until
        return segments


class Newest(NamedTuple):
    """Values at the same ticks, by name; NaN where there is none."""

    signals: dict[str, np.ndarray]
    sensors: dict[str, np.ndarray]

    @classmethod
    def of(cls, source: ExampleSource, examples: Examples) -> "Newest":
        windows, truths = examples.windows, examples.truths[..., -1]
        values = np.where(windows[..., PRESENT] > 0, windows[..., source.window.ticks - 1], np.nan)
        low, high = np.array([(limits.low, limits.high) for limits in source.sensors.values()]).T
        plausible = np.where((truths >= low) & (truths <= high), truths, np.nan)
        return cls(
            dict(zip(source.signals, values.T, strict=True)), dict(zip(source.sensors, plausible.T, strict=True))
        )
