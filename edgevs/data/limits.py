"""Each signal's plausible range, age limit and longest pause. Ranges come from the training part alone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from edgevs.data.corpus import Corpus
from edgevs.data.splitting import Stretch, joined
from edgevs.data.stillness import Pauses
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.recordings.profiles import Profile
from edgevs_runtime.ticks.history import ON_CHANGE, Limits, Rates

STALE_CYCLES = 10
TRUTH_TICKS = 4  # a held value stands for a sensor's truth for this long
_MARGIN = 0.5  # of the range that training saw, on each side
_SAMPLE_TICKS = 60_000
_CELLS_AT_ONCE = 8_000_000
_PAUSE_CELLS = 100_000_000  # ticks times signals that are searched for pauses: a few seconds' work
_PAUSE_SIGNALS_AT_ONCE = 256


def max_age(signal: Signal, profile: Profile, period: int) -> int:
    # Databases often call every message spontaneous. One that repeats itself, or never pauses, is not.
    is_cyclic = profile.steps >= 20 and (profile.rises + profile.falls < 0.9 * profile.steps or not profile.gaps)
    if profile.cycle is None or profile.is_on_change or (signal.on_change and not is_cyclic):
        return ON_CHANGE
    return min(max(2, math.ceil(STALE_CYCLES * profile.cycle / period - 0.05)), ON_CHANGE - 1)


def truth_age(signal: Signal, limits: Limits) -> int:
    """A table's empty cell is no truth; a signal that is sent on change is true until the next."""
    if signal.layout is None:
        return 0
    return limits.max_age if limits.max_age == ON_CHANGE else min(TRUTH_TICKS, limits.max_age)


def plausible_range(values: np.ndarray) -> tuple[float, float]:
    """Real peaks pass through the values on their way, and corrupt frames do not: the range ends at a wide gap."""
    ordered = np.sort(values)
    tail = len(ordered) // 200
    low, high = ordered[tail], ordered[-1 - tail]
    if low == high:
        return float(ordered[0]), float(ordered[-1])
    ends = []
    for beyond, other in ((ordered[: tail + 1][::-1], high), (ordered[-1 - tail :], low)):
        gaps = np.flatnonzero(np.abs(np.diff(beyond)) > np.abs(beyond[:-1] - other))
        ends.append(float(beyond[gaps[0] if len(gaps) else -1]))
    return ends[0], ends[1]


def spread_out(stretches: Sequence[Stretch], most_ticks: int) -> list[Stretch]:
    step = math.ceil(sum(map(len, stretches)) / most_ticks)
    return list(stretches[:: max(step, 1)])


def measure_limits(
    corpus: Corpus, stretches: Sequence[Stretch], names: Sequence[str], as_rates: bool
) -> dict[str, Limits]:
    """Signals that never appear or never change are left out. With `as_rates`, ever-growing ones become rates."""
    sample = spread_out(stretches, _SAMPLE_TICKS if as_rates else 20 * _SAMPLE_TICKS)
    width = max(1, _CELLS_AT_ONCE // max(1, sum(map(len, sample))))
    limits: dict[str, Limits] = {}
    for start in range(0, len(names), width):
        drafts = {name: _without_range(corpus, name, as_rates) for name in names[start : start + width]}
        limits |= _with_ranges(corpus, sample, drafts)
    recorded = {name: own for name, own in limits.items() if name not in corpus.formulas}
    return limits | _with_pauses(corpus, stretches, recorded)


def limits_of_operands(
    corpus: Corpus, stretches: Sequence[Stretch], names: Sequence[str], as_rates: bool
) -> dict[str, Limits]:
    """As `measure_limits`. One that never changed is no input by itself, but a formula may still read it."""
    limits = measure_limits(corpus, stretches, names, as_rates)
    for name in (name for name in names if name not in limits):
        profile = corpus.profile(name)
        low, high = profile.low or 0.0, profile.high or 0.0
        margin = _MARGIN * (max(high - low, abs(low), abs(high)) or 1.0)
        limits[name] = replace(_without_range(corpus, name, as_rates), low=low - margin, high=high + margin)
    return limits


def _without_range(corpus: Corpus, name: str, as_rates: bool) -> Limits:
    if name in corpus.formulas:  # it is new at every tick, and its level is what was asked for
        return Limits(0, 0, max_age=2)
    signal, profile = corpus.signals[name], corpus.profile(name)
    as_rate = as_rates and profile.kind(signal) == "ever-growing"
    return Limits(0, 0, max_age(signal, profile, corpus.period), as_rate)


def _with_ranges(corpus: Corpus, stretches: Sequence[Stretch], drafts: Mapping[str, Limits]) -> dict[str, Limits]:
    parts = []
    for stretch in stretches:
        rates = Rates(list(drafts.values()))
        for _, piece in corpus.drives[stretch.drive].read(list(drafts), stretch.start, stretch.stop):
            ticks = rates.push(piece)
            parts.append(np.where(ticks.ages == 0, ticks.values, np.nan).T)
    limits = {}
    for column, (name, draft) in enumerate(drafts.items()):
        values = np.concatenate([part[column] for part in parts])
        values = values[np.abs(values) < 1e15]  # sums of larger ones would swallow all others
        low, high = plausible_range(values) if len(values) else (0.0, 0.0)
        if high - low > 1e-9 * abs(high):
            margin = _MARGIN * (high - low)
            limits[name] = replace(draft, low=low - margin, high=high + margin)
    return limits


def _with_pauses(corpus: Corpus, stretches: Sequence[Stretch], limits: Mapping[str, Limits]) -> dict[str, Limits]:
    names = list(limits)
    whole = joined([replace(stretch, group=stretch.drive) for stretch in stretches])  # a pause may outlast a stretch
    searched = spread_out(whole, max(_PAUSE_CELLS // max(1, len(names)), _SAMPLE_TICKS))
    measured: list[Limits] = []
    for start in range(0, len(names), _PAUSE_SIGNALS_AT_ONCE):
        some = names[start : start + _PAUSE_SIGNALS_AT_ONCE]
        pauses = Pauses([limits[name] for name in some])
        for stretch in searched:
            pauses.add(ticks for _, ticks in corpus.drives[stretch.drive].read(some, stretch.start, stretch.stop))
        measured += pauses.limits()
    return dict(zip(names, measured, strict=True))
