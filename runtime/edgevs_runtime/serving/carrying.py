"""The continuities of a schedule's sensors, around each run of its engines."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from edgevs_runtime.serving.continuity import Continuity, Trouble
from edgevs_runtime.serving.jobs import Job, NotFinite
from edgevs_runtime.serving.passes import ESTIMATE, SPREAD

Troubles = Sequence[Trouble | None]  # by member; None for one that has no inputs


class Member(NamedTuple):
    continuity: Continuity
    column: int  # among the schedule's sensors
    job_number: int
    job: Job  # the one that steps its state, or else the one that gives its readings
    place: int  # among that job's outputs
    slot: int  # and among those of all jobs

    def half_width(self, estimate: float, spread: float) -> float:
        interval = self.continuity.output.interval
        return max(float(np.interp(estimate, interval.estimates, interval.half_widths)), spread)


class Carrier:
    def __init__(self, members: Sequence[Member], sensors: int) -> None:
        self.members, self._sensors = members, sensors
        self.young_above = np.full(sensors, np.inf)
        for member in members:
            self.young_above[member.column] = member.continuity.young_above

    def is_steady(self, tick: int, troubles: Troubles) -> bool:
        """Whether the ticks from this one on can do without `begin`."""
        return all(
            member.continuity.is_steady(tick) if trouble else member.continuity.carried.told is None
            for member, trouble in zip(self.members, troubles, strict=True)
        )

    def begin(self, tick: int, windows: np.ndarray, troubles: Troubles) -> dict[int, Exception]:
        """Before a single tick, whose windows are (input, feature). Gives what went wrong, by job."""
        errors: dict[int, Exception] = {}
        for member, trouble in zip(self.members, troubles, strict=True):
            continuity = member.continuity
            if trouble is None:
                continuity.wait(tick)
            elif not continuity.is_steady(tick):
                try:
                    continuity.begin(tick, trouble, windows[member.job.columns], partial(_probe, member, tick, windows))
                except Exception as error:  # whatever an engine does, the other sensors go on
                    errors[member.job_number] = error
        return errors

    def end(self, first: int, windows: np.ndarray, results: np.ndarray, troubles: Troubles) -> np.ndarray | None:
        """After these ticks have run. Gives their margins (tick, sensor), or None if there is none."""
        count, all_margins = len(windows), None
        for member, trouble in zip(self.members, troubles, strict=True):
            if trouble is None:
                continue
            continuity = member.continuity
            continuity.carried.last_tick = first + count - 1
            if (margins := continuity.margins(count, trouble)) is not None:
                if all_margins is None:
                    all_margins = np.zeros((count, self._sensors))
                all_margins[:, member.column] = margins
                continuity.carried.margin = float(margins[-1])
            if continuity.takes_anchors:
                _take_anchors(member, first, windows, results, trouble, margins)
        return all_margins


def _probe(member: Member, tick: int, windows: np.ndarray) -> tuple[float, float]:
    job, graph = member.job, member.job.loaded.graph
    assert job.state is not None and graph.memory is not None
    results = np.zeros((3, len(graph.outputs)), np.float32)
    phase = ((tick - 1) % graph.memory.stride + 1) / graph.memory.stride
    job.loaded.run(windows, job.columns, job.state.values, phase, results)
    if not np.isfinite(results).all():
        raise NotFinite
    estimate = float(results[ESTIMATE, member.place])
    return estimate, member.half_width(estimate, float(results[SPREAD, member.place]))


def _take_anchors(
    member: Member, first: int, windows: np.ndarray, results: np.ndarray, trouble: Trouble, margins: np.ndarray | None
) -> None:
    continuity, memory = member.continuity, member.continuity.graph.memory
    assert memory is not None
    steps = range(-first % memory.stride, len(windows), memory.stride)
    for row in steps if trouble.is_late else steps[-1:]:
        if continuity.wants_anchor(first + row, trouble):
            estimate, spread, _ = results[row, :, member.slot].tolist()
            half_width = max(member.half_width(estimate, spread), trouble.half_width)
            half_width = math.hypot(half_width, 0 if margins is None else margins[row])
            continuity.set_anchor(first + row, estimate, half_width, windows[row, member.job.columns])
