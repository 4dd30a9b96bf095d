"""The two minutes after an open circuit or a silence: how many readings are `ok`, and how many of those mislead.

python benchmarks/recovery.py BUNDLE DRIVES [--without]

With --without, the bundle runs as release 1.1 would run it: no outliers, and no margin after a fault.
"""

import argparse
import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import edgevs
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Input, Manifest
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.replay.recorder import served_names, traces_of
from edgevs_runtime.replay.traces import Trace
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.ticks.ticker import NEVER, Ticks

SILENCES, OPEN_CIRCUITS = (1, 3, 8, 25, 60, 300), (1, 60)  # seconds
AFTER, FIRST_ONSET, ONSETS_APART = 120, 60, 170


def as_release_1_1(manifest: Manifest) -> Manifest:
    inputs = {name: replace(each, limits=replace(each.limits, max_leap=None)) for name, each in manifest.inputs.items()}
    sensors = {name: replace(each, recovery=None) for name, each in manifest.sensors.items()}
    return replace(manifest, inputs=inputs, sensors=sensors)


def faults(ticks: Ticks, inputs: list[Input], per_second: float) -> Iterator[tuple[str, int, Ticks]]:
    """Each begins after the first tick. With its name comes the row at which it is over."""
    for seconds in SILENCES:
        end = 1 + round(seconds * per_second)
        values, ages = ticks.values.copy(), ticks.ages.copy()
        values[:end], ages[:end] = values[0], np.minimum(ages[0] + np.arange(len(ages[:end]))[:, None], NEVER - 1)
        yield f"silence of {seconds} s", end, replace(ticks, values=values, ages=ages)
    for seconds in OPEN_CIRCUITS:
        end = 1 + round(seconds * per_second)
        for column, entry in enumerate(inputs):
            values = ticks.values.copy()
            values[1:end, column] = entry.limits.low - (entry.limits.high - entry.limits.low) / 4
            yield f"open circuit of {seconds} s", end, replace(ticks, values=values)


def trials(bundle: Bundle, drives: list, sensor: str) -> Iterator[tuple[str, Trace, Trace]]:
    """Each fault's name, and the readings after it: without it, and with it."""
    main, twin = Pipeline(bundle, "auto", {}), Pipeline(bundle, "auto", {})
    main.request([sensor])
    twin.request([sensor])
    names, per_second = served_names(main), SECOND / bundle.manifest.period_us
    after, inputs = round(AFTER * per_second), [bundle.manifest.inputs[name] for name in names]
    for drive in drives:
        recorded, truth = drive._read.recorded, drive.traces[sensor].truth

        def run_on(ticks: Ticks, onset: int, truth: np.ndarray = truth) -> Trace:
            twin.start_drive()
            twin.inherit(main)
            own = {sensor: truth[onset : onset + len(ticks)]}
            return traces_of(twin.spans([ticks]), own, own)[sensor]

        main.start_drive()
        done, rows_left = 0, recorded.rows_left()
        for onset in range(round(FIRST_ONSET * per_second), len(truth), round(ONSETS_APART * per_second)):
            main.spans(recorded.blocks(names, done, onset))
            done, length = onset, min(rows_left[onset], round(max(SILENCES) * per_second) + after + 1)
            ticks = recorded.stretch(names, onset, onset + length)
            usual = run_on(ticks, onset)
            for name, end, faulty in faults(ticks, inputs, per_second):
                if end + after <= length:
                    rows = np.arange(end, end + after)
                    yield name, usual.at(rows), run_on(faulty.part(0, end + after), onset).at(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bundle")
    parser.add_argument("drives")
    parser.add_argument("--without", action="store_true")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    bundle, drives = Bundle(options.bundle), edgevs.replay(options.drives, options.bundle).drives
    if options.without:
        bundle.manifest = as_release_1_1(bundle.manifest)
    print("Shares of the readings, undisturbed -> after the fault")
    for sensor in bundle.manifest.sensors:
        by_fault = defaultdict(list)
        for name, *traces in trials(bundle, drives, sensor):
            by_fault[name].append(traces)
        for name, own in by_fault.items():
            usual, faulty = (Trace.joined(traces) for traces in zip(*own, strict=True))
            usual, faulty = (trace.at(np.flatnonzero(~np.isnan(trace.truth))) for trace in (usual, faulty))
            widening = np.nanmean(faulty.high - faulty.low) / np.nanmean(usual.high - usual.low)
            print(
                f"{sensor}, {name}: ok and outside {usual.misleads.mean():.1%} -> {faulty.misleads.mean():.1%}, "
                f"ok {usual.is_ok.mean():.0%} -> {faulty.is_ok.mean():.0%}, {widening:.1f} times as wide, n={len(own)}"
            )


if __name__ == "__main__":
    main()
