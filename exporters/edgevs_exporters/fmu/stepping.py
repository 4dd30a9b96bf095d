"""What c/edgevs_fmu_steps.c must know of a bundle to turn a simulator's steps into ticks."""

import math
from collections.abc import Iterable

from edgevs_exporters.ecu import text
from edgevs_exporters.ecu.selection import Selection
from edgevs_runtime.bundle.manifest import Sensor, with_operands
from edgevs_runtime.ticks.history import ON_CHANGE, Limits
from edgevs_runtime.ticks.outliers import LIMITS_MARGIN

CYCLES_IN_AGE_LIMIT = 10  # as training sets it
_ONLY_ON_CHANGE = 0


def stepping_constants(selection: Selection) -> dict[str, text.Code]:
    cycles = [cycle_of(entry.limits) for entry in selection.inputs.values()]
    sensors = [(_longest_hold(selection, name), *_whole_range(sensor)) for name, sensor in selection.sensors.items()]
    tables: dict[str, Iterable[object]] = {"FMU_CYCLES": cycles, "FMU_SENSORS": sensors}
    return {name: text.Code(", ".join(map(text.literal, rows))) for name, rows in tables.items()}


def cycle_of(limits: Limits) -> int:
    """The ticks between two samples of an input. One too many of an ever-growing input would read as a rate of 0."""
    if limits.max_age == ON_CHANGE:
        return _ONLY_ON_CHANGE if limits.as_rate else 1
    ticks = limits.max_age / CYCLES_IN_AGE_LIMIT
    return max(1, math.ceil(ticks) if limits.as_rate else round(ticks))


def _longest_hold(selection: Selection, name: str) -> int:
    """The ticks after which the first of a sensor's inputs would be stale on the bus."""
    needed = with_operands(selection.bundle.levels(name)[0].inputs, selection.manifest.inputs)
    ages = (selection.inputs[each].limits.max_age for each in needed if each in selection.inputs)
    return min(CYCLES_IN_AGE_LIMIT if age == ON_CHANGE else age for age in ages)


def _whole_range(sensor: Sensor) -> tuple[text.Code, text.Code]:
    """That of training, within the sensor's bounds."""
    if sensor.classes:
        return text.single(sensor.classes.values[0]), text.single(sensor.classes.values[-1])
    margin = LIMITS_MARGIN * (sensor.limits.high - sensor.limits.low)
    lowest, highest = sensor.bounds or (-math.inf, math.inf)
    return text.single(max(sensor.limits.low + margin, lowest)), text.single(min(sensor.limits.high - margin, highest))
