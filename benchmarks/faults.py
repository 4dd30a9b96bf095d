"""The watch on real drives: its false alarms, and how many faults injected into the physical sensors it finds.

python benchmarks/faults.py BUNDLE DRIVES [--false-alarms N]
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import edgevs
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Sensor
from edgevs_runtime.replay.traces import Trace
from edgevs_runtime.serving.readings import STATUSES
from edgevs_runtime.serving.watch import USUAL_ALARM, Watch, threshold_for

BEFORE, LENGTH, APART = 50, 200, 100  # comparisons before a fault, in it, and from one trial to the next
LONGEST_PAUSE = 10  # seconds between two comparisons that still count as watched


class Trial(NamedTuple):
    delay: float  # in seconds; infinite if it was not found
    is_named_rightly: bool


def first_alarm(watch: Watch, times: np.ndarray, trace: Trace, physical: np.ndarray) -> edgevs.Event | None:
    """Of those after the fault began."""
    columns = (times, trace.value, trace.low, trace.high, trace.status, physical)
    for row, (time, value, low, high, status, measured) in enumerate(zip(*(c.tolist() for c in columns), strict=True)):
        event = watch.update(edgevs.Reading(time, "", value, low, high, STATUSES[status]), measured)
        if event and event.event != "recovered" and row >= BEFORE:
            return event
    return None


def faults(trace: Trace, deviation: float, sign: int) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each one's kind and size, and what the physical sensor then gives."""
    truth, half_width = trace.truth[BEFORE:], (trace.high - trace.value)[BEFORE:]
    during = {
        ("offset", "of 3 half-widths"): truth + sign * 3 * half_width,
        ("offset", "of 10 half-widths"): truth + sign * 10 * half_width,
        ("offset", "of 1 standard deviation"): truth + sign * deviation,
        ("drift", "up to 2 standard deviations"): truth + sign * deviation * np.linspace(0, 2, LENGTH),
        ("stuck", "at its last value"): np.full(LENGTH, truth[0]),
    }
    for (kind, size), values in during.items():
        yield kind, size, np.append(trace.truth[:BEFORE], values)


def trials(sensor: Sensor, accepted: float, times: np.ndarray, compared: Trace) -> Iterator[tuple[str, Trial]]:
    alarm = sensor.alarm or USUAL_ALARM
    for number, start in enumerate(range(0, len(times) - BEFORE - LENGTH, APART)):
        ticks = np.arange(start, start + BEFORE + LENGTH)
        trace = compared.at(ticks)
        for kind, size, physical in faults(trace, sensor.validation.mean_rmse, (-1) ** number):
            event = first_alarm(Watch(threshold_for(alarm, accepted), alarm.hold), times[ticks], trace, physical)
            delay = event.time - times[start + BEFORE] if event else np.inf
            yield f"{kind} {size}", Trial(delay, event is not None and event.event == kind)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bundle")
    parser.add_argument("drives")
    parser.add_argument("--false-alarms", type=float, default=1.0)
    options = parser.parse_args()
    sensors = Bundle(options.bundle).manifest.sensors
    result = edgevs.replay(options.drives, options.bundle, watch="all", false_alarms=options.false_alarms)

    by_fault, hours = defaultdict(list), 0.0
    for drive in result.drives:
        for name, trace in drive.traces.items():
            compared = np.flatnonzero(~np.isnan(trace.truth + trace.value))
            hours += np.minimum(np.diff(drive.times[compared]), LONGEST_PAUSE).sum() / 3600
            for fault, trial in trials(sensors[name], options.false_alarms, drive.times[compared], trace.at(compared)):
                by_fault[fault].append(trial)

    kinds = [event.event for drive in result.drives for event in drive.events]
    false_alarms = sum(kind in ("offset", "drift", "stuck") for kind in kinds)
    thresholds = [threshold_for(sensor.alarm or USUAL_ALARM, options.false_alarms) for sensor in sensors.values()]
    print(f"thresholds: {min(thresholds):.1f} to {max(thresholds):.1f} half-widths")
    print(f"{false_alarms} false alarms in {hours:.2f} sensor-hours ({false_alarms / hours:.2f} an hour)")
    print(f"{kinds.count('dropout')} dropouts, where the log lacks the physical sensor")
    for fault, own in by_fault.items():
        found = [trial for trial in own if trial.delay < np.inf]
        line = f"{fault}: {len(found) / len(own):.0%} of {len(own)} found"
        if found:
            line += f", after a median of {np.median([trial.delay for trial in found]):.1f} s"
            line += f", {np.mean([trial.is_named_rightly for trial in found]):.0%} named rightly"
        print(line)


if __name__ == "__main__":
    main()
