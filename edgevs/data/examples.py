"""Examples for training: windows and truths at a bounded number of ticks, drawn from the store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from edgevs.data.corpus import Corpus
from edgevs.data.limits import truth_age
from edgevs.data.splitting import Stretch
from edgevs_runtime.ticks.history import History, Limits, Window

BUDGET = 24_000_000  # numbers in one set of examples
_CELLS_AT_ONCE = 60_000  # ticks times signals
_FEWEST_STRETCHES = 24


@dataclass(frozen=True)
class Examples:
    windows: np.ndarray  # (example, signal, feature), in physical units
    truths: np.ndarray  # (example, sensor, tick), the last being `lead` ticks ahead; NaN where stale or corrupt
    groups: np.ndarray  # (example,)
    is_complete: bool  # whether all ticks with a truth are here

    def __len__(self) -> int:
        return len(self.windows)

    def rows_of(self, sensor: int, most: int | None = None) -> np.ndarray:
        """Where this sensor has a truth; at most so many, evenly spread."""
        rows = np.flatnonzero(~np.isnan(self.truths[:, sensor, -1]))
        return rows if most is None or len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]


@dataclass(frozen=True)
class ExampleSource:
    corpus: Corpus
    window: Window
    lead: int
    signals: Mapping[str, Limits]
    sensors: Mapping[str, Limits]

    def with_signals(self, names: Sequence[str]) -> "ExampleSource":
        return replace(self, signals={name: self.signals[name] for name in names})

    def draw(
        self, stretches: Sequence[Stretch], seed: Sequence[int] = (0,), most: int | None = None, budgets: int = 1
    ) -> Examples:
        """All ticks with a truth if they fit the budget; else random ticks of random stretches."""
        random = np.random.default_rng(list(seed))
        size = len(self.signals) * self.window.features + len(self.sensors) * self.window.ticks
        most = min(max(budgets * BUDGET // size, 256), most or BUDGET)
        chosen, truths, rows = list[Stretch](), list[np.ndarray](), list[np.ndarray]()
        has_truth = np.zeros(len(self.sensors), bool)
        for place in random.permutation(len(stretches)):
            is_enough = sum(map(len, rows)) > most and len(chosen) >= _FEWEST_STRETCHES
            if is_enough and (has_truth.all() or len(chosen) > 20 * _FEWEST_STRETCHES):
                break
            truth = self._truths(stretches[place])
            known = ~np.isnan(truth[self.window.ticks - 1 :])
            if known.any() and not (is_enough and has_truth[known.any(axis=0)].all()):
                has_truth |= known.any(axis=0)
                chosen.append(stretches[place])
                truths.append(truth)
                rows.append(np.flatnonzero(known.any(axis=1)))
        share = most / max(sum(map(len, rows)), 1)
        if share < 1:
            rows = [np.sort(random.choice(own, max(1, int(share * len(own))), replace=False)) for own in rows]
        count = sum(map(len, rows))
        examples = Examples(
            np.empty((count, len(self.signals), self.window.features), np.float32),
            np.empty((count, len(self.sensors), self.window.ticks), np.float32),
            np.empty(count, np.intp),
            share >= 1,
        )
        start = 0
        for index in sorted(range(len(chosen)), key=lambda index: (chosen[index].drive, chosen[index].start)):
            part, start = slice(start, start + len(rows[index])), start + len(rows[index])
            self._fill_windows(examples.windows[part], chosen[index], rows[index])
            examples.truths[part] = truths[index][rows[index][:, None] + np.arange(self.window.ticks)].transpose(
                0, 2, 1
            )
            examples.groups[part] = chosen[index].group
        return examples

    def sensors_with_fewer_truths(self, stretches: Sequence[Stretch], least: int) -> list[str]:
        counts = np.zeros(len(self.sensors), int)
        for stretch in stretches:
            counts += (~np.isnan(self._truths(stretch)[self.window.ticks - 1 :])).sum(axis=0)
            if counts.min() >= least:
                break
        return [name for name, count in zip(self.sensors, counts, strict=True) if count < least]

    def _truths(self, stretch: Stretch) -> np.ndarray:
        """(tick, sensor), such that the example at tick t of the stretch has the rows from t on."""
        names, limits = list(self.sensors), list(self.sensors.values())
        ages = np.array([truth_age(self.corpus.signals[name], x) for name, x in self.sensors.items()])
        low, high = np.array([x.low for x in limits]), np.array([x.high for x in limits])
        origin = stretch.start + self.lead - self.window.ticks + 1
        truth = np.full((len(stretch) + self.window.ticks - 1, len(names)), np.nan, np.float32)
        breaks = []
        for first, ticks in self.corpus.drives[stretch.drive].read(
            names, min(origin, stretch.start), stretch.stop + self.lead
        ):
            usable = (ticks.ages <= ages) & (ticks.values >= low) & (ticks.values <= high)
            skip = max(origin - first, 0)
            truth[first + skip - origin :][: max(len(ticks) - skip, 0)] = np.where(usable, ticks.values, np.nan)[skip:]
            breaks += [first] * ticks.starts_segment
        for first in breaks:  # nothing before a break forecasts what comes after it
            truth[max(first - origin, 0) : max(first - origin + self.lead, 0)] = np.nan
        return truth

    def _fill_windows(self, windows: np.ndarray, stretch: Stretch, rows: np.ndarray) -> None:
        history, wanted, filled = History(self.window, list(self.signals.values())), rows + stretch.start, 0
        longest_wait = max((min(x.max_age, self.window.reach) for x in self.signals.values() if x.as_rate), default=0)
        start = int(wanted[0]) - self.window.reach - 2 * longest_wait
        for first, piece in self.corpus.drives[stretch.drive].read(list(self.signals), start, int(wanted[-1]) + 1):
            for ticks in piece.parts(max(64, _CELLS_AT_ONCE // len(self.signals))):
                offset = first + ticks.first - piece.first
                until = int(np.searchsorted(wanted, offset + len(ticks)))
                windows[filled:until] = history.push(ticks, wanted[filled:until] - offset).windows
                filled = until
