"""Faults of an input, of sizes that follow from its range in training and from how quickly it moves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from edgevs_runtime.bundle.manifest import Input
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.replay.traces import rms
from edgevs_runtime.ticks.history import ON_CHANGE
from edgevs_runtime.ticks.ticker import NEVER, Ticks

Kind = Literal["offset", "gain", "drift", "delay", "noise", "stuck", "silence"]
KINDS: tuple[Kind, ...] = get_args(Kind)
# Shares of the input's range in training. A gain and a drift are about as large as the offset on average.
_OFFSET, _GAIN_AT_FULL_SCALE, _DRIFT_AT_THE_END, _NOISE = 0.1, 0.2, 0.2, 0.05
_DELAYS = (1, 2, 3, 5, 10, 20, 30, 50, 100)  # ticks


@dataclass(frozen=True)
class Fault:
    kind: Kind
    entry: Input
    size: float  # in the input's unit; a share for a gain, and ticks for a delay
    resolution: float  # the step between the values that the input can have, or 0

    def size_text(self, period_us: int) -> str:
        amount, unit = self.size, self.entry.signal.unit
        if self.entry.limits.as_rate:
            amount, unit = amount * SECOND / period_us, f"{unit}/s"
        quantity = f"{float(f'{amount:.2g}'):g} {unit}".strip()
        return {
            "offset": f"±{quantity}",
            "gain": f"±{float(f'{100 * self.size:.2g}'):g}%",
            "drift": f"to ±{quantity}",
            "delay": f"{self.size * period_us / SECOND:g} s",
            "noise": f"{quantity} rms",
        }.get(self.kind, "")


def faults_of(entry: Input, series: np.ndarray) -> list[Fault]:
    """One of each kind. `series` has the input's values on the drives, and NaN where it is missing."""
    limits = entry.limits
    extent = (limits.high - limits.low) / 2  # the limits lie half of the range beyond it, on each side
    full_scale = abs(limits.high + limits.low) / 2 + extent / 2
    resolution = _resolution(entry, series)
    least = 0.0 if limits.as_rate else resolution  # a flag or a gear cannot be off by a fraction
    sizes = {
        "offset": max(_OFFSET * extent, least),
        "gain": _GAIN_AT_FULL_SCALE * extent / full_scale,
        "drift": max(_DRIFT_AT_THE_END * extent, least),
        "delay": _telling_delay(np.diff(series) if limits.as_rate else series, _OFFSET * extent),
        "noise": max(_NOISE * extent, least / 2),
    }
    return [Fault(kind, entry, sizes.get(kind, 0.0), resolution) for kind in KINDS]


def _resolution(entry: Input, series: np.ndarray) -> float:
    layout = entry.signal.layout
    if layout and layout.kind != "float":
        return abs(layout.scale)
    known = series[~np.isnan(series)]
    return float((known == known.round()).all())


def _telling_delay(series: np.ndarray, change: float) -> int:
    """The shortest in which the input typically changes by so much."""
    for delay in _DELAYS:
        changes = series[delay:] - series[:-delay]
        changes = changes[~np.isnan(changes)]
        if len(changes) and rms(changes) >= change:
            return delay
    return _DELAYS[-1]


def with_fault(ticks: Ticks, inputs: Sequence[Input], fault: Fault, trial: int) -> Ticks:
    """The fault begins after the first tick. `inputs` are the columns. Trials alternate in their sign."""
    values, ages = ticks.values.copy(), ticks.ages.copy()
    column, rows = inputs.index(fault.entry), np.arange(len(ticks))
    if fault.kind == "silence":
        lost = [place for place, entry in enumerate(inputs) if place == column or _shares_message(entry, fault.entry)]
        grown = np.minimum(ages[0, lost] + rows[:, None], NEVER - 1)
        ages[:, lost] = np.where(ages[0, lost] == NEVER, NEVER, grown)
        values[:, lost] = values[0, lost]
    else:
        faulty = _faulty_values(values[:, column], fault, trial)
        faulty[0] = values[0, column]
        is_sent = (ages[:, column] == 0) | (fault.entry.limits.max_age == ON_CHANGE)
        last_frame = np.maximum.accumulate(rows * is_sent)
        values[:, column] = faulty[last_frame]
    return replace(ticks, values=values, ages=ages)


def _shares_message(entry: Input, other: Input) -> bool:
    return entry.signal.layout is not None and entry.signal.message == other.signal.message


def _faulty_values(true: np.ndarray, fault: Fault, trial: int) -> np.ndarray:
    if fault.kind == "stuck":
        return np.full(len(true), true[0])
    if fault.kind == "delay":  # it stands still until it has fallen so far behind
        return true[np.maximum(np.arange(len(true)) - int(fault.size), 0)]
    as_rate = fault.entry.limits.as_rate
    shapes = {
        "offset": np.ones(len(true)),
        "gain": np.nan_to_num(np.diff(true, prepend=true[0])) if as_rate else true,
        "drift": np.linspace(0, 1, len(true)),
        "noise": np.random.default_rng(trial).normal(size=len(true)),
    }
    errors = (-1) ** trial * fault.size * shapes[fault.kind]
    if as_rate:
        errors = np.cumsum(errors)
    if fault.resolution:
        errors = fault.resolution * np.round(errors / fault.resolution)
    return true + errors
