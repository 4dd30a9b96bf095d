"""Compares a physical sensor with its estimate, and raises an event when they disagree for long."""

from collections import deque
from collections.abc import Sequence
from statistics import median
from typing import Any, Literal, NamedTuple

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.manifest import Alarm, Manifest
from edgevs_runtime.serving.readings import Reading

Kind = Literal["offset", "drift", "stuck", "dropout", "recovered"]
HOLD = 30  # comparisons: 3 s at 10 Hz
SHARE = 0.8  # of the held comparisons that must be beyond the threshold
AGREEMENT = 0.5  # of the threshold: an alarm ends after a whole hold within this
FEWEST_FALSE_ALARMS, MOST_FALSE_ALARMS = 0.001, 1000.0  # a sensor and hour
_NOT_COMPARED = ("warming_up", "out_of_range")  # the estimate is already known to be in doubt
# For a bundle that has no measurement of its own. Release 1.0 always used a threshold of 2.
USUAL_ALARM = Alarm(HOLD, per_hour=[0.001, 1.0, 10.0, 1000.0], thresholds=[40.0, 4.0, 2.0, 1.0])


class Event(NamedTuple):
    time: float
    sensor: str
    event: Kind
    since: float
    difference: float | None  # physical minus estimate, in the sensor's unit

    def as_dict(self) -> dict[str, object]:
        return self._asdict()


class _Pair(NamedTuple):
    time: float
    physical: float
    estimate: float
    half_width: float

    @property
    def distance(self) -> float:
        return (self.physical - self.estimate) / self.half_width


def threshold_for(alarm: Alarm, false_alarms: float) -> float:
    """In half-widths of the interval."""
    return float(np.exp(np.interp(np.log(false_alarms), np.log(alarm.per_hour), np.log(alarm.thresholds))))


class Rule(NamedTuple):
    """When an alarm is raised, and when it ends. Calibration gives it arrays, and the watch single numbers."""

    threshold: float  # in half-widths
    hold: int

    def marks(self, distance: Any) -> tuple[Any, Any]:
        """Whether a comparison counts towards an alarm, and whether it keeps one from ending."""
        return abs(distance) > self.threshold, abs(distance) > AGREEMENT * self.threshold

    def verdict(self, beyond: Any, apart: Any) -> tuple[Any, Any]:
        """From how many of the last `hold` comparisons have each mark: whether one is raised, and whether one ends."""
        return beyond >= SHARE * self.hold, apart == 0


class Watch:
    """One event when a disagreement has lasted, and one when it is over. It cannot tell which side is wrong."""

    def __init__(self, threshold: float = 2.0, hold: int = HOLD) -> None:
        self._threshold, self._hold = self._rule = Rule(threshold, hold)
        self._pairs: deque[_Pair] = deque(maxlen=2 * hold)
        self._beyond: deque[bool] = deque(maxlen=hold)
        self._apart: deque[bool] = deque(maxlen=hold)
        self._silent = 0
        self._silent_since = 0.0
        self.raised: Event | None = None

    def inherit(self, old: "Watch") -> None:
        """Go on with its alarm, and with what it has seen of the next."""
        self._pairs.extend(old._pairs)
        self._beyond.extend(old._beyond)
        self._silent, self._silent_since = old._silent, old._silent_since
        self._apart.extend(old._apart)
        self.raised = old.raised

    def update(self, reading: Reading, physical: float | None) -> Event | None:
        """`physical` is None once the sensor is stale."""
        if reading.value is None or reading.high is None:
            self._silent = 0
            return None
        if physical is None:
            return self._silence(reading)
        self._silent = 0
        is_back = self.raised is not None and self.raised.event == "dropout"
        if is_back:
            return self._recover(reading, physical - reading.value)
        if reading.status in _NOT_COMPARED:
            return None
        pair = _Pair(reading.time, physical, reading.value, max(reading.high - reading.value, 1e-12))
        self._pairs.append(pair)
        is_beyond, is_apart = self._rule.marks(pair.distance)
        self._beyond.append(is_beyond)
        self._apart.append(is_apart)
        if len(self._beyond) < self._hold:
            return None
        raises, ends = self._rule.verdict(sum(self._beyond), sum(self._apart))
        if self.raised:
            return self._recover(reading, physical - reading.value) if ends else None
        if raises:
            self.raised = self._describe(reading)
        return self.raised

    def _recover(self, reading: Reading, difference: float) -> Event:
        assert self.raised is not None
        since, self.raised = self.raised.since, None
        return Event(reading.time, reading.sensor, "recovered", since, difference)

    def _silence(self, reading: Reading) -> Event | None:
        if not self._silent:
            self._silent_since = reading.time
        self._silent += 1
        if self._silent < self._hold or (self.raised and self.raised.event == "dropout"):
            return None
        self._pairs.clear()
        self._beyond.clear()
        self._apart.clear()
        self.raised = Event(reading.time, reading.sensor, "dropout", self._silent_since, None)
        return self.raised

    def _describe(self, reading: Reading) -> Event:
        pairs = list(self._pairs)
        onset = len(pairs) - self._hold + self._beyond.index(True)
        before, during = pairs[max(0, onset - 10) : onset], pairs[onset:]
        kind: Kind = "offset"
        if self._is_stuck(pairs[0], before, during):
            kind = "stuck"
        elif self._crept(before, during):
            kind = "drift"
        difference = median(pair.physical - pair.estimate for pair in during)
        return Event(reading.time, reading.sensor, kind, during[0].time, difference)

    def _is_stuck(self, oldest: _Pair, before: list[_Pair], during: list[_Pair]) -> bool:
        """The physical value stood still, from before the disagreement on, while the estimate moved."""
        if len({pair.physical for pair in before[-3:] + during}) > 1:
            return False
        latest, estimates = during[-1], [pair.estimate for pair in during]
        moved_away = abs(latest.estimate - oldest.estimate) > AGREEMENT * self._threshold * latest.half_width
        return moved_away or max(estimates) - min(estimates) > latest.half_width

    def _crept(self, before: list[_Pair], during: list[_Pair]) -> bool:
        """It crossed the threshold without a jump."""
        if not before:
            return False
        jump = median(pair.distance for pair in during[:5]) - median(pair.distance for pair in before)
        return abs(jump) < AGREEMENT * self._threshold


class Watches:
    """The watches of several sensors. A forecast waits here until its time has come."""

    def __init__(self, manifest: Manifest, false_alarms: float) -> None:
        if not FEWEST_FALSE_ALARMS <= false_alarms <= MOST_FALSE_ALARMS:
            raise EdgevsError(
                f"--false-alarms {false_alarms:g}: give the false alarms that you accept a sensor and hour, "
                f"from {FEWEST_FALSE_ALARMS:g} to {MOST_FALSE_ALARMS:g}"
            )
        self._manifest, self._false_alarms = manifest, false_alarms
        self._watches: dict[str, Watch] = {}
        self._waiting: dict[str, deque[tuple[int, Reading]]] = {}  # with the tick that each is for
        self._first_ticks: dict[str, int] = {}  # of listening to each: a slow one takes its time to come

    def keep(self, sensors: Sequence[str]) -> None:
        self._watches = {name: self._watches.get(name) or self._new_watch(name) for name in sensors}
        self._waiting = {name: self._waiting.get(name, deque(maxlen=self._manifest.lead + 1)) for name in sensors}
        self._first_ticks = {name: tick for name, tick in self._first_ticks.items() if name in sensors}

    def forget(self) -> None:
        sensors = list(self._watches)
        self.keep([])
        self.keep(sensors)

    def inherit(self, old: "Watches") -> None:
        """An alarm is about the physical sensor, so it outlives the bundle that raised it."""
        for name in self._watches.keys() & old._watches.keys():
            self._watches[name].inherit(old._watches[name])
            if old._manifest.period_us == self._manifest.period_us:
                self._waiting[name].extend(old._waiting[name])

    @property
    def raised(self) -> list[Event]:
        """The alarms that have not ended."""
        return [watch.raised for watch in self._watches.values() if watch.raised]

    def take_up(self, raised: Sequence[Event]) -> None:
        for event in raised:
            if event.sensor in self._watches:
                self._watches[event.sensor].raised = event

    def start_segment(self) -> None:
        self._first_ticks.clear()

    def update(self, sensor: str, tick: int, reading: Reading | None, value: float, age: int) -> Event | None:
        """At every tick. A physical value that is held, though not yet stale, is not compared."""
        entry = self._manifest.sensors[sensor]
        is_stale = age > entry.limits.max_age
        could_have_come = tick - self._first_ticks.setdefault(sensor, tick) > entry.limits.max_age
        waiting = self._waiting[sensor]
        if reading is not None:
            waiting.append((tick + self._manifest.lead, reading))
        while waiting and waiting[0][0] < tick:
            waiting.popleft()
        is_comparable = could_have_come if is_stale else age <= entry.truth_age
        if waiting and waiting[0][0] == tick and is_comparable:
            return self._watches[sensor].update(waiting.popleft()[1], None if is_stale else value)
        return None

    def _new_watch(self, sensor: str) -> Watch:
        alarm = self._manifest.sensors[sensor].alarm or USUAL_ALARM
        return Watch(threshold_for(alarm, self._false_alarms), alarm.hold)
