"""All that changes from tick to tick, from Python's objects into the memory of the C, and back."""

import math
from collections.abc import Sequence
from ctypes import memmove

import numpy as np

from edgevs_runtime.serving.continuity import Anchor, Continuity
from edgevs_runtime.serving.inputs import Inputs
from edgevs_runtime.serving.jobs import Job
from edgevs_runtime.serving.native import structures
from edgevs_runtime.serving.native.structures import (
    MOST_IN_32_BITS,
    ServedGraph,
    ServedHistory,
    ServedInput,
    ServedSensor,
)
from edgevs_runtime.ticks.history import History


def lend_history(history: History, served: ServedHistory) -> None:
    """The C works on these very arrays, so nothing may replace them until it is done."""
    history.held = np.array(history.held, np.float64)
    history.length, history.spare = np.array(history.length, np.intp), np.array(history.spare, np.intp)
    served.sums, served.held = history.means.table.ctypes.data, history.held.ctypes.data
    served.lengths, served.spares = history.length.ctypes.data, history.spare.ctypes.data
    served.rows, served.end = len(history.means.table), history.means.end
    served.next_tick, served.has_next_tick = history.next_tick or 0, history.next_tick is not None


def read_history(history: History, served: ServedHistory) -> None:
    history.means.end = served.end
    history.next_tick = served.next_tick if served.has_next_tick else None


def lend_inputs(inputs: Inputs, served: Sequence[ServedInput], next_tick: int) -> None:
    history, stillness = inputs.history, inputs.examiner.stillness
    for column, own in enumerate(served):
        signal = own.signal.contents
        signal.run = min(history.run.item(column), history.window.ticks)
        signal.last_good = history.outliers.last_good.item(column)
        signal.last_value = stillness.values.item(column)
        signal.still_for = min(stillness.counts.item(column), MOST_IN_32_BITS)
        if own.rate:
            when, level, rate = history.rates.last.get(column, (-math.inf, math.nan, math.nan))
            wait = next_tick - 1 - when
            own.rate[0] = structures.Rate(level, rate, int(wait) if 0 <= wait < MOST_IN_32_BITS else MOST_IN_32_BITS)


def read_inputs(inputs: Inputs, served: Sequence[ServedInput], next_tick: int) -> None:
    history, stillness = inputs.history, inputs.examiner.stillness
    signals = [own.signal.contents for own in served]
    history.run = np.array([signal.run for signal in signals], np.intp)
    history.outliers.last_good = np.array([signal.last_good for signal in signals])
    stillness.values = np.array([signal.last_value for signal in signals])
    stillness.counts = np.array([signal.still_for for signal in signals], np.intp)
    for column, own in enumerate(served):
        if own.rate:
            kept = own.rate.contents
            history.rates.last[column] = next_tick - 1 - kept.wait, kept.level, kept.rate


def are_in_step(continuities: Sequence[Continuity]) -> bool:
    """The C keeps these once for a graph. They differ for a few ticks after one of its sensors joins the others."""
    return len({(each.carried.waits, each.carried.last_tick) for each in continuities}) <= 1


def lend_graph(job: Job, continuities: Sequence[Continuity], levels: np.ndarray, served: ServedGraph) -> None:
    """`levels` are those of all cross-checks."""
    progress = served.progress.contents
    for row, place in enumerate(job.checks):
        served.check_levels[row] = levels.item(place)
    for continuity in continuities:
        continuity.notice_cold_start()  # the C does so at once, and Python at the next tick with inputs
        carried = continuity.carried
        progress.waits = carried.waits
        progress.fed_tick, progress.was_fed = carried.last_tick or 0, carried.last_tick is not None
    if state := job.state:
        memmove(served.state, state.values.ctypes.data, state.values.nbytes)
        progress.stepped_tick, progress.has_stepped = state.stepped or 0, state.stepped is not None
        progress.young_for = min(state.young_for, MOST_IN_32_BITS)
    served.is_failing = bool(job.loaded.failures)


def read_graph(job: Job, continuities: Sequence[Continuity], levels: np.ndarray, served: ServedGraph) -> None:
    progress = served.progress.contents
    for row, place in enumerate(job.checks):
        levels[place] = served.check_levels[row]
    for continuity in continuities:
        continuity.carried.waits = progress.waits
        continuity.carried.last_tick = progress.fed_tick if progress.was_fed else None
    if state := job.state:
        memmove(state.values.ctypes.data, served.state, state.values.nbytes)
        state.take_up(state.values, progress.stepped_tick if progress.has_stepped else None, progress.young_for)


def lend_sensor(continuity: Continuity, served: ServedSensor) -> None:
    carried, correction = continuity.carried, continuity.output.correction
    if served.margin:
        served.margin[0] = carried.margin
    if correction is None:
        return
    tick, value, half_width, was_resting = carried.anchor or Anchor(0, 0.0, 0.0, False)
    is_set, until = carried.anchor is not None, carried.corrected_until
    served.anchor[0] = structures.Anchor(tick, value, half_width, is_set, was_resting, carried.was_off, carried.resumes)
    served.corrected[0] = structures.Corrected((until or 0) - correction.lasts, until is not None)
    lend_told(continuity, served)


def lend_told(continuity: Continuity, served: ServedSensor) -> None:
    value, tick = continuity.carried.told, continuity.carried.told_tick
    served.told[0] = structures.Told(tick or 0, value or 0.0, value is not None, tick is None)


def read_sensor(continuity: Continuity, served: ServedSensor) -> None:
    carried, correction = continuity.carried, continuity.output.correction
    if served.margin:
        carried.margin = served.margin[0]
    if correction is None:
        return
    anchor, corrected, told = served.anchor.contents, served.corrected.contents, served.told.contents
    carried.anchor = Anchor(anchor.tick, anchor.value, anchor.half_width, anchor.was_resting) if anchor.is_set else None
    carried.was_off, carried.resumes = anchor.was_off, anchor.resumes
    carried.corrected_until = corrected.tick + correction.lasts if corrected.is_set else None
    carried.told = told.value if told.is_waiting else None
    carried.told_tick = told.tick if told.is_waiting and not told.is_new else None
