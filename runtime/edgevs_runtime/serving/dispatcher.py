"""Ticks to readings: each requested sensor goes to its own engine, at its own rate."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from ctypes import CDLL
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Graph, with_operands
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.serving import snapshots
from edgevs_runtime.serving.continuity import Carried, Continuity
from edgevs_runtime.serving.cross_checks import checks_of
from edgevs_runtime.serving.inputs import Inputs
from edgevs_runtime.serving.jobs import Job
from edgevs_runtime.serving.memory import KeptState
from edgevs_runtime.serving.native.tick import NativeTick, can_serve, library_of
from edgevs_runtime.serving.passes import Passes
from edgevs_runtime.serving.readings import Reading, Span
from edgevs_runtime.serving.schedule import Schedule
from edgevs_runtime.serving.snapshots import Restored, Snapshot
from edgevs_runtime.ticks.ticker import Ticks


class Dispatcher:
    """The native engine serves whole ticks in C. Python does on other engines, and at the cheaper levels."""

    def __init__(self, bundle: Bundle, engine: str = "auto", background: Executor | None = None) -> None:
        self.bundle = bundle
        self.every: dict[str, int] = {}  # sensor -> ticks between its readings
        self.level = self.deepest_level = 0
        self.may_serve_in_c = True  # from the next request on. Only a comparison with the reference turns it off
        self._failures = 0
        self._passes = Passes(bundle, engine, background)
        self._states: dict[str, KeptState] = {}  # by the file of the level 0 graph
        self._continuities: dict[str, Continuity] = {}  # by sensor
        self._schedules = [Schedule([], {}, {})]  # by level
        self._native: NativeTick | None = None  # for level 0
        self._inputs = Inputs(bundle.manifest, [], [])
        self._keys = snapshots.Keys(bundle.manifest)

    @property
    def inputs(self) -> list[str]:
        """The first columns of the ticks that `step` takes."""
        return self._inputs.names

    @property
    def served_by(self) -> Literal["C", "Python"]:
        return "C" if self._native and not self.level else "Python"

    @property
    def code(self) -> CDLL | None:
        """The library that serves level 0 of this request, if one does."""
        return self._native.code if self._native else None

    @property
    def engine_failures(self) -> int:
        return self._failures + (self._native.failures if self._native else 0)

    def ticks_between(self, sensor: str, rate: float | None) -> int:
        fastest = SECOND / self.bundle.manifest.period_us
        if rate is not None and not 1e-9 <= rate <= fastest * 1.001:
            raise EdgevsError(
                f"{sensor}@{rate:g}: the rate must be above 0 and at most {fastest:g} Hz, the bundle's tick rate"
            )
        return 1 if rate is None else round(fastest / rate)

    def prepare(self, rates: Mapping[str, float | None], all_levels: bool = False) -> None:
        """The slow part of `request`, which another thread may do beforehand while readings go on."""
        self._passes.prepare(_all_graphs(self._levels(self._every(rates), all_levels)))

    def request(self, rates: Mapping[str, float | None], all_levels: bool = False) -> None:
        """Serve exactly these sensors, each at its rate in Hz, or at every tick for None.

        Those that were served already keep their histories and states.
        """
        every = self._every(rates)
        levels = self._levels(every, all_levels)
        graphs = _all_graphs(levels)
        self._passes.use(graphs)
        self._leave_c()
        self._follow_inputs(graphs)
        self._follow_states(graphs)
        self._follow_sensors({sensor: own[0] for sensor, own in levels.items()})
        self.every = every
        self.deepest_level = max(map(len, levels.values()), default=1) - 1
        self.level = min(self.level, self.deepest_level)
        jobs = [self._jobs_at(level, levels) for level in range(self.deepest_level + 1)]
        self._schedules = [Schedule(own, every, self._continuities) for own in jobs]
        if self.may_serve_in_c and can_serve(jobs[0], self._inputs) and (code := self._tick_library):
            self._native = NativeTick(code, self.bundle.manifest, self._inputs, jobs[0], every, self._continuities)

    @cached_property
    def _tick_library(self) -> CDLL | None:
        return library_of(self.bundle)

    def _take_back(self) -> None:
        """Before Python changes a history or a state."""
        if self._native:
            self._native.give_back()

    def _leave_c(self) -> None:
        self._take_back()
        self._failures, self._native = self.engine_failures, None

    def _every(self, rates: Mapping[str, float | None]) -> dict[str, int]:
        return {self.bundle.sensor_name(name): self.ticks_between(name, rate) for name, rate in rates.items()}

    def _levels(self, sensors: Iterable[str], all_levels: bool) -> dict[str, list[Graph]]:
        levels = {}
        for sensor in sensors:
            full, *cheaper = self.bundle.levels(sensor)
            always_runs = full.memory is not None and full.memory.stride == 1  # so a cheaper graph only adds work
            levels[sensor] = [full, *cheaper] if all_levels and not always_runs else [full]
        return levels

    def _follow_inputs(self, graphs: list[Graph]) -> None:
        manifest, old = self.bundle.manifest, self._inputs
        names = with_operands((name for graph in graphs for name in graph.inputs), manifest.inputs)
        checks = dict.fromkeys(check for graph in graphs for check in checks_of(manifest, graph))
        self._inputs = Inputs(manifest, names, list(checks))
        self._inputs.inherit(old, former_places(names, old.names))

    def _follow_states(self, graphs: list[Graph]) -> None:
        memories = {graph.file: graph.memory for graph in graphs if graph.memory and graph.level == 0}
        self._states = {file: self._states.get(file) or KeptState(memory) for file, memory in memories.items()}

    def _follow_sensors(self, full_graphs: Mapping[str, Graph]) -> None:
        manifest = self.bundle.manifest
        self._continuities = {
            sensor: self._continuities.get(sensor) or Continuity(manifest, sensor, graph, self._states.get(graph.file))
            for sensor, graph in full_graphs.items()
            if manifest.sensors[sensor].recovery or any(output.correction for output in graph.outputs)
        }

    def _jobs_at(self, level: int, levels: Mapping[str, list[Graph]]) -> list[Job]:
        jobs: dict[str, Job] = {}
        for sensor, graphs in levels.items():
            full, serving = graphs[0], graphs[min(level, len(graphs) - 1)]
            state = self._states.get(full.file)
            for graph in [serving, full] if state else [serving]:
                if graph.file not in jobs:
                    jobs[graph.file] = self._job(graph, state if graph.memory else None)
            jobs[serving.file].sensors.append(sensor)
        return list(jobs.values())

    def _job(self, graph: Graph, state: KeptState | None) -> Job:
        names = with_operands(graph.inputs, self.bundle.manifest.inputs)
        inputs = [self.bundle.manifest.inputs[name] for name in names]
        all_checks = self._inputs.checker.checks
        checks = {all_checks.index(check): check for check in checks_of(self.bundle.manifest, graph)}
        return Job(self._passes[graph.file], inputs, former_places(names, self.inputs), [], state, checks)

    def step(self, ticks: Ticks, earliest: int | None = None) -> list[Reading]:
        """The readings that are due. Ticks before `earliest` only go into the histories and the states."""
        if len(ticks.values) == 1 and (in_c := self._in_c(ticks.first)):
            return in_c.readings(self._inputs.complete(ticks), earliest is not None and ticks.first < earliest)
        manifest, readings = self.bundle.manifest, []
        for span in self.spans(ticks, earliest):
            readings += span.readings(manifest.period_us, manifest.lead)
        return readings

    def spans(self, ticks: Ticks, earliest: int | None = None) -> list[Span]:
        """As `step`, but as arrays."""
        spans = []
        for part in ticks.parts(self._inputs.ticks_at_once, len(self.inputs)):
            in_c, skipped = self._in_c(part.first), 0 if earliest is None else earliest - part.first
            serve = in_c.spans if in_c else self._spans_in_python
            spans += serve(self._inputs.complete(part), skipped)
        return spans

    def _in_c(self, next_tick: int) -> NativeTick | None:
        in_c = self._native
        if in_c and not self.level and (in_c.has_borrowed or in_c.borrow(next_tick)):
            return in_c
        self._take_back()
        return None

    def _spans_in_python(self, ticks: Ticks, skipped: int) -> list[Span]:
        schedule = self._schedules[self.level]
        failures = schedule.failures
        spans = schedule.run(ticks.first, *self._inputs.examine(ticks), skipped)
        self._failures += schedule.failures - failures
        return spans

    def tell(self, sensor: str, value: float) -> None:
        """Correct a served sensor at the next tick. `corrections` has the checks that come first."""
        self._continuities[sensor].tell(value)
        if self._native:
            self._native.pass_on_correction(sensor)

    def switch_off(self) -> None:
        """The gap that follows is no mere silence of the bus."""
        self._take_back()
        for continuity in self._continuities.values():
            continuity.carried.was_off = True

    def distrust_clock(self) -> None:
        """The clock has been set, so the time since the last estimates is unknown."""
        self._take_back()
        for continuity in self._continuities.values():
            continuity.carried.anchor, continuity.carried.resumes = None, False

    def start_cold(self) -> None:
        """A new drive knows nothing of the last, however close their clocks are."""
        self._take_back()
        self._inputs.forget()
        for state in self._states.values():
            state.start_cold()
        for continuity in self._continuities.values():
            continuity.forget()

    def inherit(self, old: "Dispatcher") -> None:
        """Go on with those histories and states that another bundle treats alike."""
        self._take_back()
        old._take_back()
        previous = former_places(self._keys.of_inputs(self.inputs), old._keys.of_inputs(old.inputs))
        self._inputs.inherit(old._inputs, previous)
        theirs = old._states_by_key()
        for key, state in self._states_by_key().items():
            if former := theirs.get(key):
                state.inherit(former)
        carried = old._carried_by_key()
        for key, continuity in self._continuities_by_key().items():
            if key in carried:
                continuity.take_up(carried[key])

    def _continuities_by_key(self) -> dict[str, Continuity]:
        return {self._keys.of_sensor(sensor, each.graph): each for sensor, each in self._continuities.items()}

    def _carried_by_key(self) -> dict[str, Carried]:
        return {key: continuity.carried for key, continuity in self._continuities_by_key().items()}

    def _states_by_key(self) -> dict[str, KeptState]:
        return {self._keys.of_state(file): state for file, state in self._states.items()}

    @property
    def longest_restart(self) -> int:
        """In ticks. Of a snapshot that is older, only the last estimates are of use."""
        return snapshots.longest_restart(self.bundle.manifest.window, self._states.values())

    def snapshot(self) -> dict[str, np.ndarray] | None:
        """Copies, so that another thread can write them. None until a tick has followed the last request."""
        if self._native:
            self._native.copy_back()
        if (of_inputs := self._inputs.snapshot(self._keys.of_inputs(self.inputs))) is None:
            return None
        return of_inputs | snapshots.pack_states(self._states_by_key()) | snapshots.pack_carried(self._carried_by_key())

    def restore(self, snapshot: Snapshot, now: int) -> Restored:
        """Take up what fits, before the first tick. `now` is in microseconds, on the frames' clock.

        If nothing does, the error says why, and nothing has changed.
        """
        self._take_back()
        period, age = self.bundle.manifest.period_us, snapshots.age_of(snapshot, now)
        carried = snapshots.carried_in(snapshot)
        found = [(each, carried[key]) for key, each in self._continuities_by_key().items() if key in carried]
        lasting = [continuity.output.sensor for continuity, own in found if continuity.outlasts(own, now // period + 1)]
        if age // period <= self.longest_restart:
            restored = self._restore_states(snapshot, now)
        elif lasting:
            restored = Restored([], [])
        else:
            keeps = self.longest_restart * period / SECOND
            raise EdgevsError(f"it is {age / SECOND:,.1f} s old, and keeps for {keeps:g} s")
        for continuity, own in found:
            continuity.take_up(replace(own, told=None, was_off=True))
            if (state := self._states.get(continuity.graph.file)) and state.cold:
                state.start_cold("after a gap")
        sensors = [sensor for sensor in self.every if sensor in lasting or sensor in restored.sensors]
        return restored._replace(sensors=sensors)

    def _restore_states(self, snapshot: Snapshot, now: int) -> Restored:
        manifest = self.bundle.manifest
        previous = former_places(self._keys.of_inputs(self.inputs), snapshots.input_keys(snapshot))
        if not (previous >= 0).any():
            raise EdgevsError("it is from another bundle, or for other sensors")
        saved = {
            file: snapshots.state_in(snapshot, self._keys.of_state(file), state, now // manifest.period_us + 1)
            for file, state in self._states.items()
        }
        self._inputs.restore(snapshot, previous)
        sensors = []
        for file, found in saved.items():
            if found:
                self._states[file].take_up(*found)
                sensors += [output.sensor for output in self._passes[file].graph.outputs]
        inputs = [name for name, place in zip(self.inputs, previous, strict=True) if place >= 0]
        return Restored(sensors, inputs)

    def close(self) -> None:
        self._leave_c()
        self._schedules = [Schedule([], {}, {})] * len(self._schedules)
        self._passes.use([])


def _all_graphs(levels: Mapping[str, list[Graph]]) -> list[Graph]:
    return list({graph.file: graph for own in levels.values() for graph in own}.values())


def former_places(now: list, before: list) -> np.ndarray:
    """For each of `now`, its index in `before`, or -1."""
    places = {item: place for place, item in enumerate(before)}
    return np.array([places.get(item, -1) for item in now], np.intp)
