"""Ticks to readings in one call of the library that `edgevs build --target cpu` made for the bundle."""

import logging
from collections.abc import Mapping, Sequence
from ctypes import CDLL, POINTER, addressof, byref, c_size_t
from functools import lru_cache, partial
from itertools import islice, pairwise
from typing import Any

import numpy as np

from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Manifest
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.engines.base import EngineError
from edgevs_runtime.engines.native import NativeEngine, load_tick_library
from edgevs_runtime.serving.continuity import Continuity
from edgevs_runtime.serving.inputs import Inputs
from edgevs_runtime.serving.jobs import Job, NotFinite
from edgevs_runtime.serving.native import handover
from edgevs_runtime.serving.native.structures import ServedBlock, ServedGraph, ServedInput, ServedSensor
from edgevs_runtime.serving.readings import NOT_DUE, Faults, Reading, Span, readings_at
from edgevs_runtime.serving.status import Condition
from edgevs_runtime.ticks.ticker import Ticks

log = logging.getLogger("edgevs")
_REMEMBERED = 256
_CONDITIONS = [condition.value for condition in Condition]
_REAL, _AGE = np.dtype(np.float64), np.dtype(np.uint16)


def library_of(bundle: Bundle) -> CDLL | None:
    try:
        code = load_tick_library(bundle)
    except EngineError as error:
        log.warning("ticks are served by Python, which is slower: %s", error)
        return None
    log.info("the native engine serves whole ticks in C")
    return code


def can_serve(jobs: Sequence[Job], inputs: Inputs) -> bool:
    """Whether these level 0 graphs are all on the native engine, and no cheaper one needs another input."""
    judged = {column for job in jobs for column in job.judged.tolist()}
    return all(isinstance(job.loaded.engine, NativeEngine) for job in jobs) and 0 < len(judged) == len(inputs.names)


class NativeTick:
    """For one request. `every` has the sensors in the order of their readings, each with the ticks between those.

    From `borrow` until `give_back`, the histories and states are the C's, and Python's objects are out of date.
    """

    def __init__(
        self,
        code: CDLL,
        manifest: Manifest,
        inputs: Inputs,
        jobs: Sequence[Job],
        every: Mapping[str, int],
        continuities: Mapping[str, Continuity],
    ) -> None:
        self.code = code
        self.has_borrowed = False
        self.failures = 0  # runs of engines
        self._inputs, self._jobs, self._sensors, self._continuities = inputs, jobs, list(every), continuities
        self._period, self._lead, self._input_count = manifest.period_us, manifest.lead, len(inputs.names)
        self._carried = [[continuities[name] for name in job.sensors if name in continuities] for job in jobs]

        code.edgevs_serving_bytes.restype = c_size_t
        self._block = ServedBlock.from_buffer(bytearray(code.edgevs_serving_bytes()))  # its first field
        self._memory, self._serve = byref(self._block), code.edgevs_serve
        files = [graph.file for graph in manifest.graphs]
        self._served_inputs = self._add(code.edgevs_add_input, ServedInput, inputs.names, list(manifest.inputs))
        self._graphs = self._add(code.edgevs_add_graph, ServedGraph, [job.loaded.graph.file for job in jobs], files)
        sensors = self._add(code.edgevs_add_sensor, ServedSensor, self._sensors, list(manifest.sensors))
        self._served_sensors = dict(zip(every, sensors, strict=True))
        for name, served in self._served_sensors.items():
            served.every = every[name]

        count, ticks = len(every), inputs.ticks_at_once
        self._numbers = np.zeros((ticks, 4, count))
        self._codes = np.zeros((ticks, 2 * count + sum(len(job.inputs) for job in jobs)), np.uint8)
        self._block.numbers, self._block.codes = self._numbers.ctypes.data, self._codes.ctypes.data
        self._statuses, self._in_doubt, self._conditions = np.split(self._codes, [count, 2 * count], axis=1)
        self._first_row = self._numbers[0, :3], self._statuses[0], self._conditions[0]
        self._faults = lru_cache(_REMEMBERED)(partial(_faults, jobs, self._sensors))

    def _add(self, function: Any, structure: type, names: Sequence[str], in_manifest: Sequence[str]) -> list[Any]:
        function.restype = POINTER(structure)
        places = {name: place for place, name in enumerate(in_manifest)}
        return [function(self._memory, places[name]).contents for name in names]

    def borrow(self, next_tick: int) -> bool:
        """False if Python must serve this tick."""
        if not all(map(handover.are_in_step, self._carried)):
            return False
        handover.lend_history(self._inputs.history, self._block.history)
        handover.lend_inputs(self._inputs, self._served_inputs, next_tick)
        for job, carried, served in zip(self._jobs, self._carried, self._graphs, strict=True):
            assert isinstance(job.loaded.engine, NativeEngine)
            served.engine = addressof(job.loaded.engine.structure)  # Python may have reopened it
            handover.lend_graph(job, carried, self._inputs.checker.levels, served)
        for name, continuity in self._continuities.items():
            handover.lend_sensor(continuity, self._served_sensors[name])
        self.has_borrowed = True
        return True

    def copy_back(self) -> None:
        """Bring Python's objects up to date, for reading only."""
        if not self.has_borrowed:
            return
        handover.read_history(self._inputs.history, self._block.history)
        handover.read_inputs(self._inputs, self._served_inputs, self._block.history.next_tick)
        for job, carried, served in zip(self._jobs, self._carried, self._graphs, strict=True):
            handover.read_graph(job, carried, self._inputs.checker.levels, served)
        for name, continuity in self._continuities.items():
            handover.read_sensor(continuity, self._served_sensors[name])

    def give_back(self) -> None:
        self.copy_back()
        self.has_borrowed = False

    def pass_on_correction(self, sensor: str) -> None:
        handover.lend_told(self._continuities[sensor], self._served_sensors[sensor])

    def readings(self, tick: Ticks, is_skipped: bool) -> list[Reading]:
        """Of a single tick. This is the live path, so it makes no array."""
        self._run(tick, is_skipped)
        numbers, statuses, conditions = self._first_row
        time = (tick.first + self._lead) * self._period / SECOND
        faults = self._faults(conditions.tobytes())
        values, lows, highs = numbers.tolist()
        return readings_at(time, self._sensors, faults, values, lows, highs, statuses.tobytes())

    def spans(self, ticks: Ticks, skipped: int) -> list[Span]:
        """The first `skipped` ticks only go into the histories and the states."""
        count, spans = len(ticks), []
        self._run(ticks, min(max(skipped, 0), count))
        conditions = self._conditions[:count]
        changes = [] if count == 1 else (np.flatnonzero((conditions[1:] != conditions[:-1]).any(axis=1)) + 1).tolist()
        for start, stop in pairwise([0, *changes, count]):
            faults, statuses = self._faults(conditions[start].tobytes()), self._statuses[start:stop].copy()
            values, half_widths = self._numbers[start:stop, 0].copy(), self._numbers[start:stop, 3].copy()
            due, in_doubt = statuses != NOT_DUE, self._in_doubt[start:stop].astype(bool)
            spans.append(Span(ticks.first + start, self._sensors, faults, due, values, half_widths, statuses, in_doubt))
        return spans

    def _run(self, ticks: Ticks, skipped: int) -> None:
        values, ages = ticks.values, ticks.ages
        count, columns = shape = values.shape
        if columns < self._input_count or count > len(self._numbers) or ages.shape != shape:
            raise ValueError(f"ticks of the shapes {shape} and {ages.shape} do not fit the request")
        if values.dtype is not _REAL or ages.dtype is not _AGE:
            values, ages = values.astype(_REAL), ages.astype(_AGE)
        self._block.first_tick = ticks.first
        starts_segment = bool(ticks.starts_segment)
        if self._serve(self._memory, values.tobytes(), ages.tobytes(), count, columns, starts_segment, int(skipped)):
            self._note_failures()

    def _note_failures(self) -> None:
        for job, served in zip(self._jobs, self._graphs, strict=True):
            for _ in range(served.failures):
                job.loaded.failed(NotFinite())
            self.failures += served.failures
            served.failures = 0
            if not served.is_failing:
                job.loaded.worked()


def _faults(jobs: Sequence[Job], sensors: Sequence[str], codes: bytes) -> list[Faults]:
    """By sensor, from the condition of each input of each job. That of an input which is not at fault is 0."""
    remaining, by_sensor = iter(codes), dict[str, Faults]()
    for job in jobs:
        own = [pair for pair in zip(job.inputs, islice(remaining, len(job.inputs)), strict=True) if pair[1]]
        faults = Faults(tuple(entry.signal.name for entry, _ in own), tuple(_CONDITIONS[code] for _, code in own))
        by_sensor |= dict.fromkeys(job.sensors, faults)
    return [by_sensor[name] for name in sensors]
