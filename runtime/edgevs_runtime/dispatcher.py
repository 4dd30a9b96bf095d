"""Ticks to readings: each requested sensor goes to its own engine, at its own rate."""

import logging
import math
from collections import Counter
from collections.abc import Mapping

import numpy as np

from edgevs_runtime.bundle import Bundle
from edgevs_runtime.engines import open_engine
from edgevs_runtime.engines.base import Engine
from edgevs_runtime.errors import EdgevsError, counted, first_line
from edgevs_runtime.frames import SECOND
from edgevs_runtime.history import AGE, History
from edgevs_runtime.manifest import Graph
from edgevs_runtime.readings import (
    MISSING,
    OUT_OF_RANGE,
    OVERDUE,
    Reading,
    Status,
    half_width,
    least_half_width,
    status_of,
)
from edgevs_runtime.ticks import Ticks

log = logging.getLogger("edgevs")
_CELLS_AT_ONCE = 4096  # ticks times inputs; their windows stay in the processor's cache
_OVERDUE_SHARE = 0.66  # of the age limit: a value this old is still used, but the reading is degraded
_REOPEN_EVERY = 100  # failed readings of an engine
_MAX_REMEMBERED_STATES = 256


class _Pass:
    """One graph, with its engine and the requested sensors among its outputs."""

    def __init__(self, bundle: Bundle, graph: Graph, engine: Engine) -> None:
        self.bundle, self.graph, self.engine = bundle, graph, engine
        self.columns = np.zeros(0, np.intp)
        self.failures = 0
        self._messages = [bundle.manifest.inputs[name].signal.message or name for name in graph.inputs]
        self._verdicts: dict[bytes, tuple[Status, tuple[str, ...], list[float]]] = {}

    def read(self, time: float, windows: np.ndarray, states: np.ndarray, outputs: list[int]) -> list[Reading]:
        key = states.take(self.columns).tobytes()
        status, faults, least = self._verdicts.get(key) or self._judge(key)
        estimates = None if status == "unavailable" else self._estimate(windows)
        readings = []
        for index in outputs:
            output = self.graph.outputs[index]
            if estimates is None:
                readings.append(Reading(time, output.sensor, None, None, None, "unavailable", faults))
                continue
            value = estimates[index]
            half = max(half_width(output.interval, value), least[index])
            readings.append(Reading(time, output.sensor, value, value - half, value + half, status, faults))
        return readings

    def _judge(self, states: bytes) -> tuple[Status, tuple[str, ...], list[float]]:
        if len(self._verdicts) > _MAX_REMEMBERED_STATES:
            self._verdicts.clear()
        faults = tuple(name for name, state in zip(self.graph.inputs, states, strict=True) if state >= OUT_OF_RANGE)
        least = [least_half_width(output.interval, states, self._messages) for output in self.graph.outputs]
        return self._verdicts.setdefault(states, (status_of(states), faults, least))

    def _estimate(self, windows: np.ndarray) -> list[float] | None:
        try:
            if self.failures % _REOPEN_EVERY == 2:
                broken, self.engine = self.engine, open_engine(self.bundle, self.graph, self.engine.name)
                broken.close()
            windows.take(self.columns, 0, self.engine.window, "clip")
            estimates: list[float] = self.engine.run().tolist()
            if not math.isfinite(sum(estimates)):
                raise ArithmeticError("its output is not a finite number")
        except Exception as error:  # whatever an engine does, the other sensors go on
            if not self.failures:
                log.error(
                    "%s is unavailable until its engine works again: %s",
                    self.graph.outputs[0].sensor,
                    first_line(error),
                )
            self.failures += 1
            return None
        if self.failures:
            log.info("the engine of %s works again", self.graph.outputs[0].sensor)
            self.failures = 0
        return estimates


class Dispatcher:
    def __init__(self, bundle: Bundle, engine: str = "auto") -> None:
        self.bundle, self._engine_name = bundle, engine
        self.inputs: list[str] = []  # the first columns of the ticks that `step` takes
        self.every: dict[str, int] = {}  # sensor -> ticks between its readings
        self.level = self.deepest_level = 0
        self.engine_failures = 0
        self._passes: dict[str, _Pass] = {}  # by file
        self._schedule: list[list[tuple[_Pass, list[tuple[int, int]]]]] = [[]]  # by level: (output, every)
        self._history = History(bundle.manifest.window, [])

    def ticks_between(self, sensor: str, rate: float | None) -> int:
        fastest = SECOND / self.bundle.manifest.period_us
        if rate is not None and not 1e-9 <= rate <= fastest * 1.001:
            raise EdgevsError(
                f"{sensor}@{rate:g}: the rate must be above 0 and at most {fastest:g} Hz, the bundle's tick rate"
            )
        return 1 if rate is None else round(fastest / rate)

    def request(self, rates: Mapping[str, float | None], all_levels: bool = False) -> None:
        """Serve exactly these sensors, each at its rate in Hz, or at every tick for None."""
        every = {self.bundle.sensor_name(name): self.ticks_between(name, rate) for name, rate in rates.items()}
        levels = {sensor: self.bundle.levels(sensor)[: None if all_levels else 1] for sensor in every}
        graphs = {graph.file: graph for graphs in levels.values() for graph in graphs}
        self._open(graphs)
        self.every = every
        self.deepest_level = max(map(len, levels.values()), default=1) - 1
        self.level = min(self.level, self.deepest_level)
        self._schedule = []
        for level in range(self.deepest_level + 1):
            served: dict[str, list[tuple[int, int]]] = {}
            for sensor, own in levels.items():
                graph = own[min(level, len(own) - 1)]
                served.setdefault(graph.file, []).append(
                    ([o.sensor for o in graph.outputs].index(sensor), every[sensor])
                )
            self._schedule.append([(self._passes[file], outputs) for file, outputs in served.items()])
        before, self.inputs = (
            (self._history, self.inputs),
            list(dict.fromkeys(n for g in graphs.values() for n in g.inputs)),
        )
        places = {name: column for column, name in enumerate(self.inputs)}
        for each in self._passes.values():
            each.columns = np.array([places[name] for name in each.graph.inputs])
        manifest = self.bundle.manifest
        self._history = History(manifest.window, [manifest.inputs[name].limits for name in self.inputs])
        self._history.inherit(before[0], former_places(self.inputs, before[1]))

    def _open(self, graphs: Mapping[str, Graph]) -> None:
        opened: dict[str, _Pass] = {}
        try:
            for file, graph in graphs.items():
                if file not in self._passes:
                    opened[file] = _Pass(self.bundle, graph, open_engine(self.bundle, graph, self._engine_name))
        except BaseException:
            for each in opened.values():
                each.engine.close()
            raise
        for file in set(self._passes) - set(graphs):
            self._passes.pop(file).engine.close()
        self._passes |= opened
        for name, count in Counter(each.engine.name for each in opened.values()).items():
            log.info("engine %s runs %s (self-check passed)", name, counted(count, "graph"))

    def inherit(self, old: "Dispatcher") -> None:
        """Go on with the history of those inputs that another bundle treats alike."""
        ours, theirs = self.bundle.manifest, old.bundle.manifest
        if ours.period_us == theirs.period_us:
            alike = [name if theirs.inputs[name] == ours.inputs.get(name) else None for name in old.inputs]
            self._history.inherit(old._history, former_places(self.inputs, alike))

    def step(self, ticks: Ticks, earliest: int | None = None) -> list[Reading]:
        """The readings that are due. Ticks before `earliest` only go into the history."""
        manifest, readings = self.bundle.manifest, []
        for part in ticks.parts(max(1, _CELLS_AT_ONCE // max(1, len(self.inputs))), len(self.inputs)):
            recent = self._history.push(part)
            states = np.maximum(recent.run < manifest.window.ticks, recent.out_of_range * np.uint8(OUT_OF_RANGE))
            states[recent.windows[..., AGE] > _OVERDUE_SHARE] = OVERDUE
            states[recent.run == 0] = MISSING
            for row in range(0 if earliest is None else max(0, earliest - part.first), len(part)):
                tick, windows, state = part.first + row, recent.windows[row], states[row]
                time = (tick + manifest.lead) * manifest.period_us / SECOND
                for each, outputs in self._schedule[self.level]:
                    if due := [output for output, every in outputs if tick % every == 0]:
                        readings += each.read(time, windows, state, due)
                        self.engine_failures += each.failures > 0
        return readings

    def close(self) -> None:
        self._open({})


def former_places(now: list, before: list) -> np.ndarray:
    """For each of `now`, its index in `before`, or -1."""
    places = {item: place for place, item in enumerate(before)}
    return np.array([places.get(item, -1) for item in now], np.intp)
