"""What a sensor carries through faults and parking, and what it is told.

A fault leaves a margin on the interval, which grows while the fault lasts and fades after it. A correction puts the
state right. After a gap that was too long for the state, the sensor corrects itself to what it predicts from its last
estimate, unless a cold start knows better.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from edgevs_runtime.bundle.manifest import Band, Graph, Input, Manifest, Parking, with_operands
from edgevs_runtime.serving.memory import KeptState
from edgevs_runtime.ticks.history import ON_CHANGE, PRESENT

CORRECTING_RUNS = 3  # a graph's gain on a correction is only near 1
NEGLIGIBLE = 1e-4  # of the largest margin
_STALE_OVER_START = 5  # an input is stale after ten of its cycles, and should have come after two


class Probe(Protocol):
    def __call__(self, keeps: bool = False) -> tuple[float, float]:
        """Runs the graph at this tick, and gives the estimate and its half-width. It `keeps` the next state or not."""


def lingers(inputs: Sequence[Input]) -> int:
    """For how many ticks a graph has some input left after its bus falls silent."""
    return max((entry.limits.max_age for entry in inputs if entry.limits.max_age != ON_CHANGE), default=0)


def start_ticks(inputs: Sequence[Input]) -> int:
    """How long all inputs may take to come after a start."""
    return max(2, lingers(inputs) // _STALE_OVER_START)


def share_kept(parking: Parking, off: float) -> float:
    """Of the distance from the rest, after so many ticks."""
    return math.exp(-off / parking.settles) if parking.settles else 1.0


class Trouble(NamedTuple):
    """What the faults of a graph's inputs mean for one of its sensors."""

    half_width: float = 0.0  # the least that they cost
    lacks_input: bool = False
    is_late: bool = False  # an input is absent or overdue, as when the bus has fallen silent
    is_misled: bool = False  # a wrong input is still read, which can cost more than a missing one


class Anchor(NamedTuple):
    """The last sound estimate."""

    tick: int
    value: float
    half_width: float
    was_resting: bool


@dataclass
class Carried:
    """All that changes. It holds only immutable values, so a shallow copy is a whole one."""

    waits: int  # for how many more ticks the inputs may still be arriving
    margin: float = 0.0
    last_tick: int | None = None  # with inputs
    anchor: Anchor | None = None
    resumes: bool = False  # the state went cold in a gap, and is yet to be corrected from the anchor
    was_off: bool = False  # the runtime itself was, since the anchor
    told: float | None = None
    told_tick: int | None = None
    corrected_until: int | None = None  # the last tick at which its latest correction still counts


class Continuity:
    """Of one sensor. `graph` is its level 0 graph, and a `window` has that graph's inputs."""

    def __init__(self, manifest: Manifest, sensor: str, graph: Graph, state: KeptState | None) -> None:
        entry = manifest.sensors[sensor]
        inputs = [manifest.inputs[name] for name in with_operands(graph.inputs, manifest.inputs)]
        self.graph, self._state = graph, state
        self.output = next(output for output in graph.outputs if output.sensor == sensor)
        self._recovery, self._parking = entry.recovery, entry.parking
        self._lingers, self._start_ticks = lingers(inputs), start_ticks(inputs)
        self._newest = manifest.window.ticks - 1
        self._stride = graph.memory.stride if graph.memory else 1
        self._takes_anchors = bool(entry.recovery and self.output.correction)
        self.young_above = entry.recovery.young_above if entry.recovery else math.inf
        self.carried = Carried(self._start_ticks)

    def forget(self) -> None:
        self.carried = Carried(self._start_ticks)

    def take_up(self, carried: Carried) -> None:
        self.carried = replace(carried)

    def tell(self, value: float) -> None:
        self.carried.told, self.carried.told_tick = value, None

    def outlasts(self, carried: Carried, tick: int) -> bool:
        """Whether what was carried still says something of the value at this tick."""
        if not self._takes_anchors or carried.anchor is None or carried.anchor.tick >= tick:
            return False
        return bool(self._parking) or self._after_gap(carried.margin, tick - carried.anchor.tick) <= self.young_above

    def stays_corrected_for(self, tick: int) -> int:
        """How many ticks from this one on."""
        until = self.carried.corrected_until
        return 0 if until is None else max(until + 1 - tick, 0)

    def is_steady(self, tick: int) -> bool:
        """Whether `begin` has nothing to do at this tick, nor at those that follow it."""
        carried = self.carried
        is_cold = self._state is not None and self._state.cold is not None
        return (
            carried.last_tick == tick - 1 and carried.told is None and not (carried.waits or carried.resumes or is_cold)
        )

    def wait(self, tick: int) -> None:
        """At a tick without inputs."""
        carried = self.carried
        if carried.told is None or self._state is None:
            return
        if carried.told_tick is None:
            carried.told_tick = tick
        elif not 0 <= tick - carried.told_tick <= self._state.keeps:
            carried.told = None

    def begin(self, tick: int, trouble: Trouble, window: np.ndarray, probe: Probe) -> None:
        """At a tick with inputs, before the graph runs."""
        carried = self.carried
        self._notice_gap(tick)
        self.notice_cold_start()
        carried.waits = max(carried.waits - 1, 0) if trouble.lacks_input else 0
        self.wait(tick)
        if carried.told is not None:
            self._correct(tick, carried.told, probe)
            carried.margin, carried.resumes = 0.0, False
            if not carried.waits:  # each input that arrives moves the estimate, so until then it is told again
                carried.told = None
        elif carried.resumes and not carried.waits:
            self._resume(tick, window, probe)
            carried.resumes = False

    def margin_after(self, ticks: Any, trouble: Trouble) -> Any:
        """After so many more ticks with inputs, which may be an array."""
        recovery, margin = self._recovery, self.carried.margin
        if recovery is None or self.carried.waits:
            return margin
        target = recovery.blind if trouble.is_misled else min(trouble.half_width, recovery.blind)
        kept = math.exp(-1 / (recovery.grows if target > margin else recovery.fades))
        later = target + (margin - target) * kept**ticks
        return later if target else later * (later >= NEGLIGIBLE * recovery.blind)

    def steps_to_anchor(self, first: int, count: int, trouble: Trouble) -> Sequence[int]:
        """Rows among these ticks. Estimates from the inputs that linger after key-off would spoil the anchor."""
        carried, stride = self.carried, self._stride
        if not self._takes_anchors or -first % stride >= count or carried.waits or carried.resumes:
            return ()
        steps = range(-first % stride, count, stride)
        if not trouble.is_late:
            return steps[-1:]
        rows, anchored = [], carried.anchor.tick if carried.anchor else -math.inf
        for row in steps:
            if first + row - anchored > self._lingers + stride:
                rows, anchored = [row], first + row
        return rows

    def set_anchor(self, tick: int, value: float, half_width: float, window: np.ndarray) -> None:
        was_resting = self._parking is None or self._are_within(self._parking.before, window)
        self.carried.anchor, self.carried.was_off = Anchor(tick, value, half_width, was_resting), False

    def _notice_gap(self, tick: int) -> None:
        carried = self.carried
        if self._recovery is None or carried.last_tick is None:
            return
        gap = tick - carried.last_tick - 1
        if gap < 0:  # the clock went back, so the time that has passed is unknown
            carried.margin, carried.anchor, carried.resumes = self._recovery.blind, None, False
        else:
            carried.margin = self._after_gap(carried.margin, gap)

    def _after_gap(self, margin: float, ticks: int) -> float:
        assert self._recovery is not None
        blind = self._recovery.blind
        return max(margin, blind - (blind - margin) * math.exp(-ticks / self._recovery.grows)) if ticks else margin

    def notice_cold_start(self) -> None:
        """Doing so again changes nothing, until the state has had inputs."""
        carried, cold = self.carried, self._state and self._state.cold
        if cold is None:
            return
        if cold == "anew":
            carried.anchor = None
        carried.corrected_until = None
        carried.waits, carried.resumes = self._start_ticks, carried.anchor is not None

    def _correct(self, tick: int, value: float, probe: Probe) -> None:
        state, correction = self._state, self.output.correction
        assert state is not None and correction is not None
        if self.carried.corrected_until is None:
            # Until its first step, a state starts anew from each tick's inputs, and no correction would fit for long.
            state.values[correction.slot + 1] = 1
            probe(keeps=True)
        for _ in range(CORRECTING_RUNS):
            estimate, _ = probe()
            state.values[correction.slot] += value - estimate
            state.values[correction.slot + 1] = 1
        state.holds_something_at(tick)
        self.carried.corrected_until = tick + correction.lasts
        if len(self.graph.outputs) == 1:  # or else the others are as young as before
            state.young_for = min(state.young_for, correction.warm_up)

    def _resume(self, tick: int, window: np.ndarray, probe: Probe) -> None:
        carried, parking = self.carried, self._parking
        assert carried.anchor is not None
        off = tick - carried.anchor.tick
        parked = self._after_parking(carried.anchor, off, window)
        value, margin = parked or (carried.anchor.value, math.hypot(carried.anchor.half_width, carried.margin))
        _, when_cold = probe()
        if np.float32(margin) >= np.float32(when_cold):  # as in C, whose anchor may be this very half-width, rounded
            carried.margin = margin  # it stays, since a start in mid-drive may be unlike those of training
            return
        self._correct(tick, value, probe)
        may_have_driven = parked and parking and off < parking.ambiguous_for and not carried.was_off
        carried.margin = math.hypot(margin, carried.margin) if may_have_driven else margin

    def _after_parking(self, anchor: Anchor, off: int, window: np.ndarray) -> tuple[float, float] | None:
        """The value and its half-width. None if the gap was no parking."""
        parking = self._parking
        if not (parking and off >= parking.offs[0] and anchor.was_resting and self._are_within(parking.after, window)):
            return None
        rest = parking.rest + (parking.gain * self._value_of(parking.input, window) if parking.input else 0)
        if math.isnan(rest):
            return None
        kept, of_parking = share_kept(parking, off), float(np.interp(off, parking.offs, parking.half_widths))
        return rest + (anchor.value - rest) * kept, math.hypot(anchor.half_width * kept, of_parking)

    def _are_within(self, bands: Sequence[Band], window: np.ndarray) -> bool:
        return all(band.low <= self._value_of(band.input, window) <= band.high for band in bands)

    def _value_of(self, name: str, window: np.ndarray) -> float:
        """NaN for an input that is absent, or that the graph was exported without."""
        if name not in self.graph.inputs:
            return math.nan
        features = window[self.graph.inputs.index(name)]
        return float(features[self._newest]) if features[PRESENT] else math.nan
