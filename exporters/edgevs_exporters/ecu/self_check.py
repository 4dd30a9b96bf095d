"""The data of the C's self-check: made-up traffic, and the readings that the Python runtime gives for it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from edgevs_exporters.ecu.selection import Selection
from edgevs_exporters.ecu.text import Table, hexadecimal, single, status_constant
from edgevs_exporters.ecu.traffic import Senders
from edgevs_runtime.base.errors import CheckFailed
from edgevs_runtime.bundle.manifest import Input
from edgevs_runtime.bus.decoding import Samples
from edgevs_runtime.bus.frames import Frame, Frames
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.readings import STATUSES, Reading
from edgevs_runtime.serving.status import message_of
from edgevs_runtime.ticks.derived import operands_of
from edgevs_runtime.ticks.history import PRESENT
from edgevs_runtime.ticks.outliers import LIMITS_MARGIN
from edgevs_runtime.ticks.ticker import Ticks

_TICKS, _TICKS_WITH_STATE = 32, 128  # a wrong pole takes some time to show
_FRAME_TICKS = 2  # enough to see a counter count
_MOST_NOISE = 15
_NOISE_SHARE = 0.25  # of the way that an input goes
_OPERAND_SHARES = 0.55, 0.7  # of the limits of one that no graph reads. Their middle may be 0, and it may be a divisor
_TOLERANCE = 0.005  # of a sensor's standard deviation
_ROUNDING = 1e-6  # of its size
_EVEN, _ODD = 1, 2


class _Course(NamedTuple):
    """edgevs_check.h says what these are."""

    start: float
    slope: float
    swing: float
    input: int
    end: int
    parities: int


class SelfCheck:
    """It begins with frames, unless an input comes from a table."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._length = _TICKS_WITH_STATE if any(graph.memory for graph in selection.graphs) else _TICKS
        self._stops = [_FRAME_TICKS - 1, *(quarter * self._length // 4 - 1 for quarter in range(1, 5))]
        self._courses = _courses(selection, self._length)
        self._frames: list[Frame] = []
        layouts = [layout for layout in selection.layouts if layout]
        if len(layouts) == len(selection.inputs):
            senders = Senders(layouts)
            for tick in range(_FRAME_TICKS):
                values = {course.input: course.start + course.slope * tick for course in self._courses}
                self._frames += senders.frames(tick * selection.manifest.period_us, values)
        self._readings = self._replay()

    @property
    def sizes(self) -> dict[str, int]:
        return {
            "CHECK_TICKS": self._length,
            "CHECK_FRAME_TICKS": _FRAME_TICKS,
            "CHECK_FRAMES": len(self._frames),
            "CHECK_COURSES": len(self._courses),
            "CHECK_FAULTS": self._faults(),
        }

    @property
    def byte_count(self) -> int:
        of_frames = sum(8 + len(frame.data) for frame in self._frames)
        of_courses = (32 if self._selection.needs_double else 16) * len(self._courses)
        return of_frames + of_courses + (4 + 16 * len(self._stops)) * len(self._readings)

    @property
    def tables(self) -> list[Table]:
        selection, period = self._selection, self._selection.manifest.period_us
        frames = [
            (hexadecimal(frame.id), frame.time // period, selection.bus_constants[frame.bus], len(frame.data))
            for frame in self._frames
        ]
        courses = [(*map(selection.real, course[:3]), *course[3:]) for course in self._courses]
        readings = [_row_of(own[tick]) for tick in self._stops for own in self._readings.values()]
        of_frames = [
            Table("const edgevs_check_frame edgevs_check_frames", frames),
            Table("const uint8_t edgevs_check_bytes", b"".join(frame.data for frame in self._frames)),
        ]
        return [
            *(of_frames if frames else []),
            Table("const edgevs_check_course edgevs_check_courses", courses),
            Table("const uint8_t edgevs_check_stops", self._stops),
            Table("const edgevs_check_reading edgevs_check_readings", readings),
            Table("const float edgevs_check_tolerances", [single(self._tolerance(name)) for name in self._readings]),
        ]

    def _faults(self) -> int:
        """A digest of when sensors were degraded or unavailable. The other statuses can turn on a rounding."""
        digest, first_fault = 0, STATUSES.index("degraded")
        for of_tick in zip(*self._readings.values(), strict=True):
            for reading in of_tick:
                status = STATUSES.index(reading.status)
                digest = _stirred(digest) + (status if status >= first_fault else 0)
        return digest % 2**31

    def _tolerance(self, sensor: str) -> float:
        deviation = self._selection.sensors[sensor].validation.mean_rmse
        size = max(abs(end or 0.0) for reading in self._readings[sensor] for end in (reading.low, reading.high))
        return _TOLERANCE * deviation + _ROUNDING * size

    def _replay(self) -> dict[str, list[Reading]]:
        selection = self._selection
        pipeline = Pipeline(selection.bundle, "cpu", {})
        try:
            pipeline.request(list(selection.sensors))
            readings = pipeline.step(self._ticks(pipeline))
        finally:
            pipeline.dispatcher.close()
        by_sensor = {name: [each for each in readings if each.sensor == name] for name in selection.sensors}
        for name, own in by_sensor.items():
            if all(reading.value is None for reading in own):
                raise CheckFailed(
                    f"{selection.bundle.path}: {name} gives no value for the frames of its own inputs, so the C "
                    "could not be checked. Export the bundle again, or leave that sensor out with --sensors"
                )
        return by_sensor

    def _ticks(self, pipeline: Pipeline) -> Iterator[Ticks]:
        """The clock is told at every tick, as edgevs_check.c tells it."""
        period, names = pipeline.period, list(self._selection.inputs)
        columns = [pipeline.dispatcher.inputs.index(name) for name in names]
        values = _values(self._courses, range(_FRAME_TICKS if self._frames else 0, self._length))
        for tick in range(self._length + 1):
            own = [(columns[place], value) for place, value in values.get(tick, {}).items()]
            signals, numbers = np.array(own).reshape(-1, 2).T
            samples = Samples(np.zeros(len(own), np.intp), signals.astype(np.intp), numbers)
            yield from pipeline.ticker.feed(np.array([tick * period]), lambda *_, given=samples: given)
            if frames := [frame for frame in self._frames if frame.time == tick * period]:
                yield from pipeline.ticks(Frames.of(frames))


def _row_of(reading: Reading) -> tuple[object, ...]:
    numbers = reading.value, reading.low, reading.high
    return *(single(number or 0.0) for number in numbers), status_constant(reading.status)


def _stirred(number: int) -> int:
    return (number * 1664525 + 1013904223) % 2**32


def _values(courses: list[_Course], ticks: range) -> dict[int, dict[int, float]]:
    """What edgevs_check.c computes: by the tick, and then by the input's place."""
    random, values = 0, {tick: dict[int, float]() for tick in ticks}
    for tick in ticks:
        for course in courses:
            random = _stirred(random)
            if tick < course.end and course.parities & (_ODD if tick % 2 else _EVEN):
                values[tick][course.input] = course.start + course.slope * tick + course.swing * (random >> 28)
    return values


def _courses(selection: Selection, ticks: int) -> list[_Course]:
    """Messages take turns where they may, which varies the ages. That of each graph's first input stops early."""
    entries, ends = list(selection.inputs.values()), _real_values(selection)
    messages = list(dict.fromkeys(map(message_of, entries)))
    hasty = {message_of(entry) for entry in entries if entry.limits.max_age < 2}
    silent = {message_of(_recorded(selection, graph.inputs[0])) for graph in selection.graphs}
    courses = []
    for place, (name, entry) in enumerate(selection.inputs.items()):
        message, low, high = message_of(entry), entry.limits.low, entry.limits.high
        wanted = ends.get(name) or [low + share * (high - low) for share in _OPERAND_SHARES]
        margin = LIMITS_MARGIN * (high - low)  # right on a limit, float and double would disagree about the status
        first, last = np.clip(wanted, low + margin, high - margin).tolist()
        swing = _NOISE_SHARE * (last - first) / _MOST_NOISE
        if entry.limits.as_rate:
            terms = 0.0, (first + last) / 2, swing
        else:
            terms = first, (1 - _NOISE_SHARE) * (last - first) / ticks, swing
        start, slope, swing = _on_a_grid(terms, ticks, 48 if selection.needs_double else 23)
        parities = _EVEN | _ODD if message in hasty else (_EVEN, _ODD)[messages.index(message) % 2]
        courses.append(_Course(start, slope, swing, place, 3 * ticks // 4 if message in silent else ticks, parities))
    return courses


def _recorded(selection: Selection, name: str) -> Input:
    """The input, or the first operand of one that is derived."""
    operands = operands_of(selection.signals[name].formula)
    return selection.signals[operands[0] if operands else name]


def _on_a_grid(terms: tuple[float, float, float], ticks: int, bits: int) -> list[float]:
    """Multiples of one power of two, so that every compiler's sum is exact."""
    largest = float(np.abs(terms) @ [1, ticks, _MOST_NOISE])
    step = math.ldexp(1, max(math.frexp(largest)[1] - bits, -120))
    return [round(term / step) * step for term in terms]


def _real_values(selection: Selection) -> dict[str, tuple[float, float]]:
    """For each input, a low and a high value of those in the bundle's real windows."""
    newest, ends = selection.manifest.window.ticks - 1, dict[str, tuple[float, float]]()
    for graph in selection.graphs:
        windows = selection.bundle.checks(graph).windows
        for column, name in enumerate(graph.inputs):
            seen = windows[:, column, newest][windows[:, column, PRESENT] > 0].astype(float)
            if len(seen) and np.isfinite(seen).all():
                low, high = np.quantile(seen, [0.1, 0.9])
                ends.setdefault(name, (float(low), float(high)))
    return ends
