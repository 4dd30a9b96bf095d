"""Faults injected into the physical sensors of real drives: how many the watch finds, how soon, and false alarms.

python benchmarks/faults.py BUNDLE DRIVES [BUNDLE DRIVES ...]
"""

import sys

import numpy as np

import edgevs
from edgevs_runtime.replay.traces import Trace
from edgevs_runtime.serving.readings import STATUSES
from edgevs_runtime.serving.watch import Watch

BEFORE, LENGTH, SIZE = 50, 200, 3.0  # ticks with a truth before and in a fault; its size in half-widths


def alarms(times: np.ndarray, trace: Trace, physical: np.ndarray) -> list[edgevs.Event]:
    columns = (times, trace.value, trace.low, trace.high, trace.status, physical)
    watch, rows = Watch(), zip(*(column.tolist() for column in columns), strict=True)
    events = [watch.update(edgevs.Reading(t, "", v, low, high, STATUSES[s]), p) for t, v, low, high, s, p in rows]
    return [event for event in events if event and event.event != "recovered"]


def faulty(kind: str, trace: Trace, sign: int) -> np.ndarray:
    truth, size = trace.truth.copy(), sign * SIZE * (trace.high - trace.value)[BEFORE:]
    if kind == "stuck":
        truth[BEFORE:] = truth[BEFORE]
    else:
        truth[BEFORE:] += size * (np.linspace(0, 2, LENGTH) if kind == "drift" else 1)
    return truth


for bundle, drives in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
    result = edgevs.replay(drives, bundle)
    delays: dict[str, list[float]] = {"offset": [], "drift": [], "stuck": []}
    false_alarms, hours, named = 0, 0.0, []
    for drive in result.drives:
        for whole in drive.traces.values():
            compared = np.flatnonzero(~np.isnan(whole.truth + whole.value))
            false_alarms += len(alarms(drive.times[compared], whole.at(compared), whole.truth[compared]))
            hours += np.minimum(np.diff(drive.times[compared]), 10).sum() / 3600
            for number, start in enumerate(range(0, len(compared) - BEFORE - LENGTH, 100)):
                ticks = compared[start : start + BEFORE + LENGTH]
                trace, times = whole.at(ticks), drive.times[ticks]
                for kind, found in delays.items():
                    events = [
                        e for e in alarms(times, trace, faulty(kind, trace, (-1) ** number)) if e.time >= times[BEFORE]
                    ]
                    found.append(events[0].time - times[BEFORE] if events else np.inf)
                    named += [events[0].event == kind] if events else []
    print(
        f"{drives}: {false_alarms} false alarms in {hours:.2f} sensor-hours ({false_alarms / hours:.1f} an hour); "
        f"{np.mean(named):.0%} named rightly"
    )
    for kind, found in delays.items():
        delay = np.array(found)
        print(
            f"  {kind}: {np.mean(delay < np.inf):.0%} of {len(delay)} found, {np.mean(delay <= 5):.0%} within 5 s, "
            f"median delay {np.median(delay[delay < np.inf]):.1f} s"
        )
