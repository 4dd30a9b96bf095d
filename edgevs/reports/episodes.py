"""When a sensor's status was not `ok`, why, and which inputs were at fault most often."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edgevs_runtime.base.errors import counted
from edgevs_runtime.replay.traces import Trace
from edgevs_runtime.serving.readings import STATUSES, Faults, Status
from edgevs_runtime.serving.status import Condition

_NAMED_INPUTS = 2
_WITHOUT_FAULTS: dict[Status, str] = {
    "warming_up": "too little history since a start, a gap or a fault",
    "out_of_range": "the inputs together are unlike any in training",
    "degraded": "it was no better than its mean on validation",
    "unavailable": "the engine failed",
}


class Episode(NamedTuple):
    """Ticks of one drive with the same status and the same inputs at fault."""

    start: int
    ticks: int
    status: Status
    faults: Faults

    @property
    def reason(self) -> str:
        inputs, conditions = self.faults
        if not inputs:
            return _WITHOUT_FAULTS.get(self.status, "")
        if self.status == "unavailable" and set(conditions) == {Condition.MISSING.value}:
            return "all inputs are missing"
        named = [f"{name} is {condition}" for name, condition in zip(inputs, conditions, strict=True)]
        if len(named) > _NAMED_INPUTS + 1:
            named[_NAMED_INPUTS:] = [f"and {counted(len(named) - _NAMED_INPUTS, 'more input')}"]
        return ", ".join(named)


class Culprit(NamedTuple):
    input: str
    ticks: int
    conditions: list[str]  # the most frequent first


def find_episodes(trace: Trace, drive_starts: Sequence[int]) -> list[Episode]:
    """`drive_starts` are the ticks of the trace at which each drive starts."""
    changes = (trace.status[1:] != trace.status[:-1]) | (trace._faults[1:] != trace._faults[:-1])
    starts = np.union1d(np.flatnonzero(changes) + 1, drive_starts).astype(int)
    lengths = np.diff(starts, append=len(trace.status))
    not_ok = trace.status[starts] != STATUSES.index("ok")
    starts, lengths = starts[not_ok], lengths[not_ok]
    rows = zip(starts.tolist(), lengths.tolist(), trace.status[starts].tolist(), trace._faults[starts], strict=True)
    return [Episode(start, length, STATUSES[status], faults) for start, length, status, faults in rows]


def culprits(episodes: Sequence[Episode]) -> list[Culprit]:
    """The worst first. While the whole bus is silent, no input is to blame more than another."""
    ticks_with: Counter[Faults] = Counter()
    for episode in episodes:
        if episode.status != "unavailable":
            ticks_with[episode.faults] += episode.ticks
    by_input: dict[str, Counter[str]] = defaultdict(Counter)
    for faults, ticks in ticks_with.items():
        for name, condition in zip(*faults, strict=True):
            by_input[name][condition] += ticks
    found = [Culprit(name, own.total(), [word for word, _ in own.most_common()]) for name, own in by_input.items()]
    return sorted(found, key=lambda culprit: -culprit.ticks)


def telling_episodes(episodes: Sequence[Episode], ticks: int, most: int) -> Sequence[Episode]:
    """For a plot: of those that start close together, the longest of each status."""
    if len(episodes) <= most:
        return episodes
    stretches = max(1, most // len({episode.status for episode in episodes}))
    longest: dict[tuple[int, Status], Episode] = {}
    for episode in episodes:
        key = episode.start * stretches // ticks, episode.status
        if key not in longest or episode.ticks > longest[key].ticks:
            longest[key] = episode
    return sorted(longest.values(), key=lambda episode: episode.start)
