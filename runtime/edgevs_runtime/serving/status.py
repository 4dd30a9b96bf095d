"""All that decides a reading's status, in three steps.

1. `Examiner` finds each input's symptoms at each tick, and `cross_checks` the inputs that contradict others.
2. `judge` turns those of a graph's inputs into their conditions, and the worst of these into a status.
3. `model_statuses` says where the state is young or the graph finds its inputs novel. The worse of the two counts.

An engine that fails, or gives what is not a finite number, makes its readings `unavailable`.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from edgevs_runtime.bundle.manifest import Input, Sensor
from edgevs_runtime.serving.readings import STATUSES, Status
from edgevs_runtime.ticks.history import AGE, ON_CHANGE, Limits, Recent, Window
from edgevs_runtime.ticks.stillness import Stillness
from edgevs_runtime.ticks.ticker import Ticks

LATELY = 10  # ticks
REST_TOLERANCE = 1e-6  # of the width of an input's limits: so near to a value that it rests at is at it
NOVEL_ABOVE = 1.0


class Condition(Enum):
    """How one input of a graph is doing, from best to worst."""

    GOOD = "good"
    NEW = "new"
    OUT_OF_RANGE = "out of range"
    STUCK = "stuck"
    OVERDUE = "overdue"
    MISSING = "missing"
    OUTLIER = "far out of range"
    CONTRADICTED = "contradicted"  # only given to one that is otherwise good or new


STATUS_OF: dict[Condition, Status] = {
    Condition.GOOD: "ok",
    Condition.NEW: "warming_up",
    Condition.CONTRADICTED: "out_of_range",
    Condition.OUT_OF_RANGE: "out_of_range",
    Condition.STUCK: "degraded",
    Condition.OVERDUE: "degraded",
    Condition.MISSING: "degraded",
    Condition.OUTLIER: "out_of_range",
}
ABSENT = frozenset({Condition.MISSING, Condition.OUTLIER})  # the graph does without these
AT_FAULT = ABSENT | {Condition.CONTRADICTED, Condition.OUT_OF_RANGE, Condition.STUCK, Condition.OVERDUE}
STATUS_WHILE_YOUNG: Status = "warming_up"
STATUS_WHEN_NOVEL: Status = "out_of_range"


class Symptoms(NamedTuple):
    """What can be seen of one input by itself."""

    missing: bool  # never seen, stale, sent as not available, or an outlier
    overdue: bool
    out_of_range: bool
    new: bool  # there for less than a window
    too_still: bool  # at one value for far longer than in training, and not one that it rests at
    changed_lately: bool
    too_quiet: bool  # sent on change, and silent for far longer than in training
    sent_lately: bool


class Examiner:
    """Finds the symptoms of all inputs, for many ticks at once."""

    def __init__(self, window: Window, limits: Sequence[Limits]) -> None:
        self._window_ticks = window.ticks
        self.stillness = Stillness(limits)
        self._watches_stillness = any(x.max_still is not None for x in limits)
        self._max_still = np.array([np.inf if x.max_still is None else x.max_still for x in limits])
        self._rests = np.full((len(limits), max((len(x.rests) for x in limits), default=0)), np.inf)
        for rests, x in zip(self._rests, limits, strict=True):
            rests[: len(x.rests)] = x.rests
        self._rest_tolerance = np.array([REST_TOLERANCE * (x.high - x.low) for x in limits])[:, None]
        self._overdue_shares = np.array([x.overdue_share for x in limits], np.float32)
        self._on_change = np.array([x.max_age == ON_CHANGE for x in limits], bool)
        self._has_on_change = bool(self._on_change.any())
        self._max_quiet = np.array([x.max_quiet for x in limits])

    def inherit(self, old: "Examiner", previous: np.ndarray) -> None:
        if old._watches_stillness:
            self.stillness.inherit(old.stillness, previous)

    def symptoms(self, ticks: Ticks, recent: Recent) -> np.ndarray:
        """(tick, symptom, input), in the order of `Symptoms`.

        What happened lately is left false while it cannot matter, so that ticks in a row are mostly alike.
        """
        found = np.zeros((len(Symptoms._fields), *recent.run.shape), bool)
        missing, overdue, out_of_range, new, too_still, changed_lately, too_quiet, sent_lately = found
        np.equal(recent.run, 0, out=missing)
        np.greater(recent.windows[..., AGE], self._overdue_shares, out=overdue)
        np.less(recent.run, self._window_ticks, out=new)
        out_of_range[:] = recent.out_of_range
        if self._watches_stillness:
            still_for = self.stillness.push(ticks)
            if np.greater(still_for, self._max_still, out=too_still).any():
                too_still &= ~self._is_at_rest(ticks.values)
                changed_lately[:] = (still_for < LATELY) & ~missing & too_still.any(axis=1, keepdims=True)
        if self._has_on_change:
            too_quiet[:] = self._on_change & (ticks.ages > self._max_quiet)
            sent_lately[:] = self._on_change & (ticks.ages < LATELY) & missing.any(axis=1, keepdims=True)
        return found.swapaxes(0, 1)

    def _is_at_rest(self, values: np.ndarray) -> np.ndarray:
        return (np.abs(values[..., None] - self._rests) <= self._rest_tolerance).any(axis=-1)


class Health(NamedTuple):
    """What its inputs mean for a graph's readings."""

    status: Status
    conditions: list[Condition]  # by input
    is_in_doubt: bool  # an input is new or out of range, though a worse status may hide that
    is_misled: bool = False  # an input is contradicted or beyond its limits, and still read


def judge(
    inputs: Sequence[Input], symptoms: Sequence[Symptoms], read: int | None = None, suspects: Collection[str] = ()
) -> Health:
    """The worst status among a graph's inputs; `unavailable` once all are absent.

    The graph reads the first `read`. The others are operands, and a derived input is as bad as the worst of its own.
    `suspects` are those that the cross-checks blame.
    """
    recorded = [entry for entry in inputs if not entry.formula]
    of_recorded = [each for entry, each in zip(inputs, symptoms, strict=True) if not entry.formula]
    live_buses = _live_buses(recorded, of_recorded)
    # A vehicle at rest is still everywhere. Inputs that all come in one message have nothing else to show that.
    is_one_message = len({message_of(entry) for entry in recorded}) == 1
    should_move = is_one_message or any(each.changed_lately for each in of_recorded)
    own = {
        entry.signal.name: _condition(each, bool(entry.formula) or _bus_of(entry) in live_buses, should_move)
        for entry, each in zip(inputs, symptoms, strict=True)
    }
    conditions = [
        max((own[name] for name in [entry.signal.name, *entry.operands]), key=list(Condition).index) for entry in inputs
    ]
    for place, entry in enumerate(inputs):
        if entry.signal.name in suspects and conditions[place] not in AT_FAULT:
            conditions[place] = Condition.CONTRADICTED
    if all(condition in ABSENT for condition in conditions[:read]):
        return Health("unavailable", conditions, True)
    statuses = [STATUS_OF[condition] for condition in conditions]
    is_in_doubt = bool(suspects) or any(each.out_of_range or (each.new and not each.missing) for each in symptoms)
    is_misled = bool(suspects) or any(each.out_of_range and not each.missing for each in symptoms)
    return Health(max(statuses, key=STATUSES.index), conditions, is_in_doubt, is_misled)


def _condition(symptoms: Symptoms, bus_is_live: bool, should_move: bool) -> Condition:
    if symptoms.missing and symptoms.out_of_range:
        return Condition.OUTLIER
    if symptoms.missing or not bus_is_live:
        return Condition.MISSING
    if symptoms.overdue:
        return Condition.OVERDUE
    if symptoms.too_still and should_move:
        return Condition.STUCK
    if symptoms.out_of_range:
        return Condition.OUT_OF_RANGE
    if symptoms.new:
        return Condition.NEW
    return Condition.GOOD


def _live_buses(inputs: Sequence[Input], symptoms: Sequence[Symptoms]) -> set[str | None]:
    """An input that is sent on change never goes stale, so its last value only counts while its bus shows life."""
    with_cyclic_inputs = {_bus_of(entry) for entry in inputs if entry.limits.max_age != ON_CHANGE}
    live = set()
    for entry, each in zip(inputs, symptoms, strict=True):
        if entry.limits.max_age != ON_CHANGE:
            shows_life = True
        elif _bus_of(entry) in with_cyclic_inputs:
            shows_life = each.sent_lately
        else:
            shows_life = not each.too_quiet
        if shows_life and not each.missing:
            live.add(_bus_of(entry))
    return live


def _bus_of(entry: Input) -> str | None:
    """The columns of a table are all on one."""
    return entry.signal.layout.bus if entry.signal.layout else None


def message_of(entry: Input) -> str:
    """Each column of a table is its own."""
    return entry.signal.message or entry.signal.name


def best_status(sensor: Sensor) -> Status:
    """A sensor that was no better than its mean on validation data is never `ok`."""
    return "ok" if sensor.validation.beats_mean else "degraded"


def is_good_when_corrected(sensor: Sensor) -> bool:
    """If so, its best status is `ok` for as long as a correction lasts."""
    return sensor.corrected_rmse is not None and replace(sensor.validation, rmse=sensor.corrected_rmse).beats_mean


def model_statuses(is_young: np.ndarray | None, novelty: np.ndarray) -> np.ndarray:
    """(tick, sensor). Statuses are places in STATUSES, so higher is worse."""
    statuses = np.zeros(novelty.shape, np.uint8)
    if is_young is not None:
        statuses[is_young] = STATUSES.index(STATUS_WHILE_YOUNG)
    statuses[novelty > NOVEL_ABOVE] = STATUSES.index(STATUS_WHEN_NOVEL)
    return statuses
