"""Compares a physical sensor with its estimate, and raises an event when they disagree for long."""

from collections import deque
from statistics import median
from typing import Literal, NamedTuple

from edgevs_runtime.serving.readings import Reading

Kind = Literal["offset", "drift", "stuck", "dropout", "recovered"]
HOLD = 30  # readings: 3 s at 10 Hz
THRESHOLD = 2.0  # in half-widths of the interval
_SHARE = 0.8  # of the held readings that must be beyond the threshold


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


class Watch:
    """One event when a disagreement has lasted, and one when it is over. It cannot tell which side is wrong."""

    def __init__(self) -> None:
        self._pairs: deque[_Pair] = deque(maxlen=2 * HOLD)
        self._beyond: deque[int] = deque(maxlen=HOLD)  # 1 above the threshold, -1 below, 0 within
        self._silent = self._agreed = 0
        self._silent_since = 0.0
        self._raised: Event | None = None

    def update(self, reading: Reading, physical: float | None) -> Event | None:
        """`physical` is None once the sensor is stale."""
        if reading.value is None or reading.high is None or reading.status == "warming_up":
            self._silent = 0
            return None
        if physical is None:
            return self._silence(reading)
        self._silent = 0
        pair = _Pair(reading.time, physical, reading.value, max(reading.high - reading.value, 1e-12))
        self._pairs.append(pair)
        self._beyond.append((pair.distance > THRESHOLD) - (pair.distance < -THRESHOLD))
        self._agreed = self._agreed + 1 if abs(pair.distance) <= THRESHOLD / 2 else 0
        if self._raised:
            if self._agreed < HOLD and self._raised.event != "dropout":
                return None
            since, self._raised = self._raised.since, None
            return Event(reading.time, reading.sensor, "recovered", since, physical - reading.value)
        if len(self._beyond) == HOLD and sum(map(abs, self._beyond)) >= _SHARE * HOLD:
            self._raised = self._describe(reading)
        return self._raised

    def _silence(self, reading: Reading) -> Event | None:
        if not self._silent:
            self._silent_since = reading.time
        self._silent += 1
        if self._silent < HOLD or (self._raised and self._raised.event == "dropout"):
            return None
        self._pairs.clear()
        self._beyond.clear()
        self._raised = Event(reading.time, reading.sensor, "dropout", self._silent_since, None)
        return self._raised

    def _describe(self, reading: Reading) -> Event:
        pairs = list(self._pairs)
        onset = len(pairs) - HOLD + next(index for index, side in enumerate(self._beyond) if side)
        before, during = pairs[max(0, onset - 10) : onset], pairs[onset:]
        followed = abs(during[-1].estimate - pairs[0].estimate) > THRESHOLD / 2 * during[-1].half_width
        estimates = [pair.estimate for pair in during]
        moved = followed or max(estimates) - min(estimates) > during[-1].half_width
        kind: Kind = "offset"
        if (
            moved
            and len({pair.physical for pair in during}) == 1
            and len({p.physical for p in before[-3:] + during}) == 1
        ):
            kind = "stuck"
        elif (
            before and abs(median(p.distance for p in before) - median(p.distance for p in during[:5])) < THRESHOLD / 2
        ):
            kind = "drift"  # it crept over the threshold
        return Event(
            reading.time, reading.sensor, kind, during[0].time, median(p.physical - p.estimate for p in during)
        )


class Watches:
    """The watches of several sensors. A forecast waits here until its time has come."""

    def __init__(self, lead: int) -> None:
        self._lead = lead
        self._watches: dict[str, tuple[Watch, deque[tuple[int, Reading]]]] = {}

    def keep(self, sensors: list[str]) -> None:
        self._watches = {name: self._watches.get(name) or (Watch(), deque(maxlen=self._lead + 1)) for name in sensors}

    def update(
        self, sensor: str, tick: int, reading: Reading | None, physical: float | None, is_truth: bool
    ) -> Event | None:
        """At every tick. A physical value that is held, though not yet stale, is not compared."""
        watch, waiting = self._watches[sensor]
        if reading is not None:
            waiting.append((tick + self._lead, reading))
        while waiting and waiting[0][0] < tick:
            waiting.popleft()
        if waiting and waiting[0][0] == tick and (is_truth or physical is None):
            return watch.update(waiting.popleft()[1], physical)
        return None
