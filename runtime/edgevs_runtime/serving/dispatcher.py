"""Ticks to readings: each requested sensor goes to its own engine, at its own rate."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, counted
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Graph, Interval
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.serving.intervals import half_width
from edgevs_runtime.serving.passes import LoadedPass, Verdict
from edgevs_runtime.serving.readings import Reading
from edgevs_runtime.serving.status import conditions_of
from edgevs_runtime.ticks.history import History
from edgevs_runtime.ticks.ticker import Ticks

log = logging.getLogger("edgevs")
_CELLS_AT_ONCE = 4096  # ticks times inputs; their windows stay in the processor's cache
_MAX_REMEMBERED_JOBS = 256


class _Job(NamedTuple):
    """A pass that is due, with those of its outputs that are."""

    loaded: LoadedPass
    outputs: list[tuple[int, str, Interval]]
    health: Verdict


class Dispatcher:
    def __init__(self, bundle: Bundle, engine: str = "auto") -> None:
        self.bundle, self._engine_name = bundle, engine
        self.inputs: list[str] = []  # the first columns of the ticks that `step` takes
        self.every: dict[str, int] = {}  # sensor -> ticks between its readings
        self.level = self.deepest_level = 0
        self.engine_failures = 0
        self._passes: dict[str, LoadedPass] = {}  # by file
        self._schedule: list[list[tuple[LoadedPass, list[tuple[int, int]]]]] = [[]]  # by level: (output, every)
        self._intervals: set[int] = set()
        self._jobs: dict[
            tuple[object, ...], list[_Job]
        ] = {}  # by level, the inputs' conditions, and which rates are due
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
        levels = {sensor: self._levels_of(sensor, all_levels) for sensor in every}
        graphs = {graph.file: graph for own in levels.values() for graph in own}
        self._open(graphs)
        self._follow_inputs(graphs.values())
        self.every = every
        self._intervals = set(every.values())
        self._jobs = {}
        self.deepest_level = max(map(len, levels.values()), default=1) - 1
        self.level = min(self.level, self.deepest_level)
        self._schedule = [self._schedule_at(level, levels) for level in range(self.deepest_level + 1)]

    def _levels_of(self, sensor: str, all_levels: bool) -> list[Graph]:
        graphs = self.bundle.levels(sensor)
        return graphs if all_levels else graphs[:1]

    def _schedule_at(
        self, level: int, levels: Mapping[str, list[Graph]]
    ) -> list[tuple[LoadedPass, list[tuple[int, int]]]]:
        served: dict[str, list[tuple[int, int]]] = {}
        for sensor, own in levels.items():
            graph = own[min(level, len(own) - 1)]
            output = [output.sensor for output in graph.outputs].index(sensor)
            served.setdefault(graph.file, []).append((output, self.every[sensor]))
        return [(self._passes[file], outputs) for file, outputs in served.items()]

    def _follow_inputs(self, graphs: Iterable[Graph]) -> None:
        """Keep a history of exactly these graphs' inputs. Those that had one go on with it."""
        manifest = self.bundle.manifest
        inputs = list(dict.fromkeys(name for graph in graphs for name in graph.inputs))
        history = History(manifest.window, [manifest.inputs[name].limits for name in inputs])
        history.inherit(self._history, former_places(inputs, self.inputs))
        self.inputs, self._history = inputs, history
        for each in self._passes.values():
            each.columns = former_places(each.graph.inputs, inputs)

    def _open(self, graphs: Mapping[str, Graph]) -> None:
        opened: dict[str, LoadedPass] = {}
        try:
            for file, graph in graphs.items():
                if file not in self._passes:
                    opened[file] = LoadedPass(self.bundle, graph, self._engine_name)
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
            conditions = conditions_of(recent, manifest.window)
            for row in range(0 if earliest is None else max(0, earliest - part.first), len(part)):
                readings += self._read(part.first + row, recent.windows[row], conditions[row])
        return readings

    def _read(self, tick: int, windows: np.ndarray, conditions: np.ndarray) -> list[Reading]:
        key = self.level, conditions.tobytes(), *[tick % every == 0 for every in self._intervals]
        if (jobs := self._jobs.get(key)) is None:
            if len(self._jobs) >= _MAX_REMEMBERED_JOBS:
                self._jobs.clear()
            jobs = self._jobs[key] = self._plan(tick, conditions)
        # Engines that run back to back find their code in the processor's cache.
        results = [None if health.status == "unavailable" else each.estimate(windows) for each, _, health in jobs]
        manifest, readings = self.bundle.manifest, []
        time = (tick + manifest.lead) * manifest.period_us / SECOND
        for (each, outputs, (status, faults, least)), estimates in zip(jobs, results, strict=True):
            if estimates is None:
                self.engine_failures += each.failures > 0
                readings += [Reading(time, name, None, None, None, "unavailable", faults) for _, name, _ in outputs]
                continue
            for index, name, interval in outputs:
                value = estimates[index]
                half = max(half_width(interval, value), least[index])
                readings.append(Reading(time, name, value, value - half, value + half, status, faults))
        return readings

    def _plan(self, tick: int, conditions: np.ndarray) -> list[_Job]:
        jobs = []
        for each, outputs in self._schedule[self.level]:
            if due := [(index, each.graph.outputs[index]) for index, every in outputs if tick % every == 0]:
                jobs.append(_Job(each, [(index, o.sensor, o.interval) for index, o in due], each.judge(conditions)))
        return jobs

    def close(self) -> None:
        self._open({})


def former_places(now: list, before: list) -> np.ndarray:
    """For each of `now`, its index in `before`, or -1."""
    places = {item: place for place, item in enumerate(before)}
    return np.array([places.get(item, -1) for item in now], np.intp)
