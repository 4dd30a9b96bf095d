"""Finding a message's alive counter, and measuring how long it ever stands still."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.bus.integrity import PATIENCE
from edgevs_runtime.bus.learning.candidates import Candidate, values_of
from edgevs_runtime.bus.series import Series
from edgevs_runtime.bus.signals import AliveCounter, Bits

_FEWEST_CHANGES = 24
_STEADY = 0.5  # the share of changes that are the usual step; loggers that lose frames cause the others
_BUSY = {True: 0.2, False: 0.45}  # the share of frames in which it changes, by whether it is named as a counter
_MANY_VALUES = 8  # with fewer, a few lost frames bring it round to where it was
_LONGEST_STALL = 2 * SECOND  # one that rests longer than this, and than a few frames, counts something else
_FEW_FRAMES = 3
_RARE = 0.01  # the share of stalled frames up to which they are accidents, such as a frame sent twice


class Found(NamedTuple):
    bits: Bits
    values: int  # how many it takes
    steadiness: float  # the share of frames in which it makes its usual step
    step: int  # that step, upwards


def find_counter(candidates: Sequence[Candidate], runs: Sequence[np.ndarray]) -> Found | None:
    """The field that steps most steadily in `runs`, which are stretches of consecutive payloads."""
    data = np.concatenate(runs)
    follows = np.concatenate([np.arange(len(run)) > 0 for run in runs])[1:]
    ranked = []
    for bits, is_named in candidates:
        values = values_of(bits, data)
        steps = np.diff(values)[follows]
        changes = steps[steps != 0]
        if len(changes) < max(_FEWEST_CHANGES, _BUSY[is_named] * len(steps)):
            continue
        by_step = np.bincount(changes % (1 << bits.length))
        usual = by_step.max()
        distinct = len(np.unique(values))
        wraps = min((changes > 0).sum(), (changes < 0).sum())
        if usual >= _STEADY * len(changes) and (is_named or (distinct >= 4 and wraps >= 2)):
            found = Found(bits, distinct, round(usual / len(steps), 2), int(by_step.argmax()))
            ranked.append(((is_named, found.steadiness, bits.length), found))
    return max(ranked, key=lambda entry: entry[0])[1] if ranked else None


class Stalls:
    """Watches a counter through every training frame, so that its rule is one that none of them breaks."""

    def __init__(self, found: Found) -> None:
        self._found = found
        self._longest = [0, 0]  # stalled frames in a row, looking back one frame and two
        self._frames = self._stalled = 0
        self._cycles: list[float] = []
        self.start_drive()

    def start_drive(self) -> None:
        self._kept = np.array([[-1], [-1], [0], [0]])  # the last two counts, and the two kinds of run

    def add(self, times: np.ndarray, lengths: np.ndarray, data: np.ndarray) -> None:
        fits = lengths >= self._found.bits.bytes_needed
        if not fits.any():
            return
        counts = values_of(self._found.bits, data[fits])
        series = Series(np.zeros(len(counts), np.intp))
        previous = series.before(counts, self._kept[0])
        repeated = counts == previous
        returned = repeated | (counts == series.before(previous, self._kept[1]))
        for kind, stalled in enumerate((repeated, returned)):
            longest = int(series.in_a_row(stalled, self._kept[2 + kind]).max())
            self._longest[kind] = max(self._longest[kind], longest)
        self._frames += len(counts)
        self._stalled += int(repeated.sum())
        if len(times) > 1:
            self._cycles.append(abs(times[-1] - times[0]) / (len(times) - 1))

    def rule(self) -> AliveCounter | None:
        longest, cycle = self._longest[0], float(np.median(self._cycles or [0]))
        if longest > _FEW_FRAMES and longest * cycle > _LONGEST_STALL:
            return None
        repeats = longest if self._stalled <= _RARE * self._frames else 2 * longest
        has_many_values = self._found.values >= _MANY_VALUES
        if longest or self._found.steadiness < 1 - _RARE or not has_many_values:
            # Such a counter may stall a little longer than it did. Allow that where it delays no verdict.
            repeats = max(repeats, min(2 * longest + 2, int(PATIENCE / max(cycle, 1))))
        looks_back_two = has_many_values and self._longest[1] <= longest
        return AliveCounter(self._found.bits, 2 if looks_back_two else 1, repeats)
