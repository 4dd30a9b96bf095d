"""The data of the C's self-check: made-up traffic, and the readings that the Python runtime gives for it."""

from collections.abc import Iterator

import numpy as np

from edgevs_exporters.ecu.selection import Selection
from edgevs_exporters.ecu.sensor_tables import status_constant
from edgevs_exporters.ecu.text import Table, hexadecimal, single
from edgevs_exporters.ecu.traffic import Senders
from edgevs_runtime.base.errors import CheckFailed
from edgevs_runtime.bus.decoding import Samples
from edgevs_runtime.bus.frames import Frame, Frames
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.readings import Reading
from edgevs_runtime.serving.status import message_of
from edgevs_runtime.ticks.history import PRESENT
from edgevs_runtime.ticks.ticker import Ticks

TICKS = 32
_SILENT_FROM = 16  # the first input of each graph then stops coming, with the rest of its message
_TOLERANCE = 0.005  # of a sensor's standard deviation
_ROUNDING = 1e-6  # of its size

Values = dict[int, float]  # by the input's place


class SelfCheck:
    """It goes through frames, unless an input comes from a table."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._frames: list[Frame] = []
        self._samples: list[tuple[int, int, float]] = []  # tick, input, value
        layouts = [layout for layout in selection.layouts if layout]
        senders = Senders(layouts)
        for tick, values in enumerate(_drive(selection)):
            if len(layouts) == len(selection.inputs):
                self._frames += senders.frames(tick * selection.manifest.period_us, values)
            else:
                self._samples += [(tick, place, value) for place, value in values.items()]
        self._readings = self._replay()

    @property
    def sizes(self) -> dict[str, int]:
        return {"CHECK_TICKS": TICKS, "CHECK_FRAMES": len(self._frames), "CHECK_SAMPLES": len(self._samples)}

    @property
    def byte_count(self) -> int:
        of_frames = sum(8 + len(frame.data) for frame in self._frames)
        return of_frames + 16 * (len(self._samples) + TICKS * len(self._readings))

    @property
    def tables(self) -> list[Table]:
        selection, period = self._selection, self._selection.manifest.period_us
        frames = [
            (hexadecimal(frame.id), frame.time // period, selection.bus_constants[frame.bus], len(frame.data))
            for frame in self._frames
        ]
        readings = [
            (single(reading.value), single(reading.low), single(reading.high), status_constant(reading.status))
            for of_tick in zip(*self._readings.values(), strict=True)
            for reading in of_tick
        ]
        samples = [(value, place, tick) for tick, place, value in self._samples]
        return [
            Table("const edgevs_check_frame edgevs_check_frames", frames),
            Table("const uint8_t edgevs_check_bytes", b"".join(frame.data for frame in self._frames)),
            Table("const edgevs_check_sample edgevs_check_samples", samples),
            Table("const edgevs_reading edgevs_check_readings", readings),
            Table("const float edgevs_check_tolerances", [single(self._tolerance(name)) for name in self._readings]),
        ]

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
        for tick in range(TICKS + 1):
            own = [(columns[place], value) for when, place, value in self._samples if when == tick]
            signals, values = np.array(own).reshape(-1, 2).T
            samples = Samples(np.zeros(len(own), np.intp), signals.astype(np.intp), values)
            yield from pipeline.ticker.feed(np.array([tick * period]), lambda *_, given=samples: given)
            if frames := [frame for frame in self._frames if frame.time == tick * period]:
                yield from pipeline.ticks(Frames.of(frames))


def _drive(selection: Selection) -> Iterator[Values]:
    """What is sent at each tick. Messages take turns where they may, which halves the flash and varies the ages."""
    courses = _courses(selection)
    entries = list(selection.inputs.values())
    messages = list(dict.fromkeys(map(message_of, entries)))
    hasty = {message_of(entry) for entry in entries if entry.limits.max_age < 2}
    silent = {message_of(selection.inputs[graph.inputs[0]]) for graph in selection.graphs}
    for tick in range(TICKS):
        due = hasty | set(messages[tick % 2 :: 2])
        if tick >= _SILENT_FROM:
            due -= silent
        yield {place: courses[place][tick] for place, entry in enumerate(entries) if message_of(entry) in due}


def _courses(selection: Selection) -> list[list[float]]:
    """For each input, its values by tick: from those of one of the bundle's real windows towards those of another."""
    newest = selection.manifest.window.ticks - 1
    ends: dict[str, np.ndarray] = {}
    for graph in selection.graphs:
        windows = selection.bundle.checks(graph).windows
        for column, name in enumerate(graph.inputs):
            seen = windows[:, column, newest][windows[:, column, PRESENT] > 0]
            if len(seen) and np.isfinite(seen).all():
                ends.setdefault(name, seen[[0, len(seen) // 2]].astype(float))
    courses = []
    for name, entry in selection.inputs.items():
        middle = (entry.limits.low + entry.limits.high) / 2
        start, end = ends.get(name, (middle, middle))
        course = np.linspace(start, end, TICKS)
        courses.append((np.cumsum(course) if entry.limits.as_rate else course).tolist())
    return courses
