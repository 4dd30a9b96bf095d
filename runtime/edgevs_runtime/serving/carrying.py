"""The continuities of a schedule's sensors, around each run of its engines."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from edgevs_runtime.serving.continuity import Continuity, Trouble
from edgevs_runtime.serving.jobs import NotFinite, Source, keep
from edgevs_runtime.serving.memory import phase_at
from edgevs_runtime.serving.passes import ESTIMATE, SPREAD

Troubles = Sequence[Trouble | None]  # by member; None for one that has no inputs


class Member(NamedTuple):
    continuity: Continuity
    column: int  # among the schedule's sensors
    source: Source  # in the job that steps its state, or else in the one that gives its readings


class Carrier:
    def __init__(self, members: Sequence[Member], sensors: int) -> None:
        self._members, self._sensors = members, sensors
        self.young_above = np.full(sensors, np.inf)
        for member in members:
            self.young_above[member.column] = member.continuity.young_above

    def is_steady(self, tick: int, troubles: Troubles) -> bool:
        """Whether the ticks from this one on can do without `begin`."""
        return all(
            member.continuity.is_steady(tick) if trouble else member.continuity.carried.told is None
            for member, trouble in zip(self._members, troubles, strict=True)
        )

    def begin(self, tick: int, windows: np.ndarray, troubles: Troubles) -> dict[int, Exception]:
        """Before a single tick, whose windows are (input, feature). Gives what went wrong, by job."""
        errors: dict[int, Exception] = {}
        for (continuity, _, source), trouble in zip(self._members, troubles, strict=True):
            if trouble is None:
                continuity.wait(tick)
            elif not continuity.is_steady(tick):
                try:
                    continuity.begin(tick, trouble, windows[source.job.columns], partial(_probe, source, tick, windows))
                except Exception as error:  # whatever an engine does, the other sensors go on
                    errors[source.number] = error
        return errors

    def end(self, first: int, windows: np.ndarray, results: np.ndarray, troubles: Troubles) -> np.ndarray | None:
        """After these ticks have run. Gives their margins (tick, sensor), or None if there is none."""
        count, margins = len(windows), None
        elapsed = 1 if count == 1 else np.arange(1, count + 1)  # a plain number is several times as quick
        for (continuity, column, source), trouble in zip(self._members, troubles, strict=True):
            if trouble is None:
                continue
            carried = continuity.carried
            carried.last_tick = first + count - 1
            if carried.margin or trouble.half_width or trouble.is_misled:
                if margins is None:
                    margins = np.zeros((count, self._sensors))
                margins[:, column] = continuity.margin_after(elapsed, trouble)
                carried.margin = margins.item(-1, column)
            for row in continuity.steps_to_anchor(first, count, trouble):
                estimate, spread, _ = results[row, :, source.slot].tolist()
                half_width = max(_half_width(source, estimate, spread), trouble.half_width)
                half_width = math.hypot(half_width, 0 if margins is None else margins[row, column])
                continuity.set_anchor(first + row, estimate, half_width, windows[row, source.job.columns])
        return margins


def _probe(source: Source, tick: int, windows: np.ndarray, keeps: bool = False) -> tuple[float, float]:
    job, graph = source.job, source.job.loaded.graph
    assert job.state is not None and graph.memory is not None
    results = np.zeros((3, len(graph.outputs)), np.float32)
    job.loaded.run(windows, job.columns, job.state.values, phase_at(tick, graph.memory.stride), results)
    if not np.isfinite(results).all():
        raise NotFinite
    if keeps:
        keep(job.loaded.engine.next_state, job.state.values)
    estimate = float(results[ESTIMATE, source.place])
    return estimate, _half_width(source, estimate, float(results[SPREAD, source.place]))


def _half_width(source: Source, estimate: float, spread: float) -> float:
    return max(float(np.interp(estimate, source.interval.estimates, source.interval.half_widths)), spread)
