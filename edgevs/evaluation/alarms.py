"""The watch's threshold for each rate of false alarms, from the errors on held-out drives."""

import math
from collections.abc import Sequence

import numpy as np

from edgevs_runtime.bundle.manifest import Alarm
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.serving.watch import FEWEST_FALSE_ALARMS, HOLD, MOST_FALSE_ALARMS, Rule
from edgevs_runtime.ticks.history import MAX_REACH

_HOUR = 3600 * SECOND
_SHORTEST_HOLD = 3 * SECOND
_LONGEST_PAUSE = 10 * SECOND  # between two comparisons, that still counts as time watched
_RATES = np.geomspace(FEWEST_FALSE_ALARMS, MOST_FALSE_ALARMS, 13)
_THRESHOLDS = np.geomspace(0.1, 1000, 160)
_AIM = 0.5  # of the accepted rate, since that is a most
# Held-out drives are minutes long, and the rates that users want are rarer than that. Beyond what was seen, a
# disagreement twice as large is taken to be 2 ** _TAIL times as rare.
_TAIL = 3.0
_ANCHORS = 3


def count_alarms(distances: np.ndarray, rule: Rule) -> int:
    """How many the watch would raise at these comparisons, in half-widths."""
    so_far = (np.cumsum(np.append(False, marks)) for marks in rule.marks(distances))
    raises, ends = rule.verdict(*(sums[rule.hold :] - sums[: -rule.hold] for sums in so_far))
    is_raised = raises[raises | ends]
    return int(np.count_nonzero(np.diff(is_raised, prepend=False) & is_raised))


def calibrate_alarm(traces: Sequence[tuple[np.ndarray, np.ndarray]], period_us: int) -> Alarm | None:
    """Each trace is a stretch's errors and half-widths at every tick, with NaN where the watch compares nothing.

    None if they are too short to tell.
    """
    hold = min(max(HOLD, round(_SHORTEST_HOLD / period_us)), MAX_REACH)
    counts, hours = np.zeros(len(_THRESHOLDS), int), 0.0
    for errors, half_widths in traces:
        compared = np.flatnonzero(np.isfinite(errors) & np.isfinite(half_widths))
        if len(compared) > hold:
            distances = np.abs(errors[compared]) / np.maximum(half_widths[compared], 1e-12)
            for place, threshold in enumerate(_THRESHOLDS[distances.max() > _THRESHOLDS]):
                counts[place] += count_alarms(distances, Rule(threshold, hold))
            pauses = np.minimum(np.diff(compared) * float(period_us), max(_LONGEST_PAUSE, period_us))
            hours += pauses.sum() / _HOUR
    if not hours:
        return None
    thresholds = [max(_threshold(counts, _AIM * rate * hours), _least_threshold(rate)) for rate in _RATES]
    never_rising = np.maximum.accumulate(thresholds[::-1])[::-1]
    return Alarm(hold, [float(f"{rate:.3g}") for rate in _RATES], [float(f"{each:.3g}") for each in never_rising])


def _threshold(counts: np.ndarray, allowed: float) -> float:
    """At which drives like these would raise `allowed` alarms, going by the few nearest counts that were seen."""
    guesses = []
    nearest = max(1, math.floor(allowed))
    for count in range(nearest, nearest + _ANCHORS):
        if (reached := _THRESHOLDS[counts >= count]).size:
            guesses.append(reached[-1] * (count / allowed) ** (1 / _TAIL))
    return float(np.exp(np.mean(np.log(guesses)))) if guesses else 0.0


def _least_threshold(rate: float) -> float:
    """However well the held-out drives went, a new one may be a little off throughout: 2 at one alarm an hour."""
    return max(1.0, 2 * rate**-0.15)
