"""For how many messages of real logs a rule is found, what it rejects, and how well it shows a hung or a second sender.

python benchmarks/integrity.py FOLDER...

A folder has databases, and either train/ and test/ or one log, whose first half then trains for its second.
"""

import logging
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgevs_runtime.bus.decoding import Decoder
from edgevs_runtime.bus.frames import SECOND, Frames
from edgevs_runtime.bus.learning import Recording, learn_rules, rejected_by, with_rules
from edgevs_runtime.bus.signals import Integrity, Layout, Signal
from edgevs_runtime.recordings.drives import load_databases, open_drives


def in_memory(signals: Sequence[Signal], frames: Frames) -> Recording:
    return Recording(signals, lambda: iter([frames]))


def read(path: Path, folder: Path) -> list[Recording]:
    drives = open_drives(path, load_databases(sorted(folder.glob("*.dbc"))))
    return [in_memory(d.signals, Frames.joined([f for source in d.sources for f in source.frames()])) for d in drives]


def training_and_test(folder: Path) -> tuple[list[Recording], list[Recording]]:
    if (folder / "train").is_dir():
        return read(folder / "train", folder), read(folder / "test", folder)
    logs = [path for path in folder.iterdir() if path.suffix.lower() not in (".dbc", ".txt", ".mfc")]
    (whole,) = read(logs[0], folder)
    frames = next(whole.frames())
    half = len(frames) // 2
    return [in_memory(whole.signals, frames[:half])], [in_memory(whole.signals, frames[half:])]


def rejections(rules: dict[str, Integrity], recordings: list[Recording]) -> dict[str, int]:
    """By reason."""
    counts = [Counter(reasons) for recording in recordings for reasons in rejected_by(rules, recording).values()]
    return dict(sum(counts, Counter()))


def frames_of(layout: Layout, frames: Frames) -> Frames:
    is_on_its_bus = frames.bus == frames.buses.index(layout.bus)
    return frames[is_on_its_bus & ((frames.id ^ layout.frame_id) & layout.id_mask == 0)]


def misleading_values(signal: Signal, frames: Frames) -> list[int]:
    """Those over a standard deviation from the truth, without the rule and with it.

    A second sender sends, 3 ms after the first, what that sends a third of the drive earlier.
    """
    unchecked, own = replace(signal.layout, integrity=None), frames_of(signal.layout, frames)
    truth = Decoder([unchecked]).decode(own)
    if np.isfinite(truth.value).sum() < 2:
        return [0, 0]
    both = Frames.joined([own, replace(own, time=own.time + 3000, data=np.roll(own.data, len(own) // 3, axis=0))])
    both, counts = both[np.argsort(both.time, kind="stable")], []
    for layout in (unchecked, signal.layout):
        found = Decoder([layout]).decode(both)
        latest = np.searchsorted(own.time[truth.frame], both.time[found.frame], "right") - 1
        counts.append(int((np.abs(found.value - truth.value[latest]) > np.nanstd(truth.value)).sum()))
    return counts


def second_sender(rules: dict[str, Integrity], quantities: set[str], recording: Recording) -> str:
    frames = next(recording.frames())
    signals = [with_rules(signal, rules) for signal in recording.signals if signal.name in quantities]
    counts = np.array([misleading_values(signal, frames) for signal in signals] or [[0, 0]])
    without, left = counts[counts[:, 0] > 0].T
    return (
        f"{1 - left.sum() / without.sum():.1%}, median signal {1 - np.median(left / without):.1%}" if len(left) else ""
    )


def seconds_until_missing(signal: Signal, frames: Frames) -> float:
    """From the last good frame, when the message hangs a quarter into the log; NaN if the log ends first."""
    layout = signal.layout
    own = frames_of(layout, frames)
    if not len(own):
        return np.nan
    last_good = len(own) // 4
    own.data[last_good:] = own.data[last_good]
    samples = Decoder([layout]).decode(own)
    missing = samples.frame[np.isnan(samples.value) & (samples.frame > last_good)]
    return (own.time[missing[0]] - own.time[last_good]) / SECOND if len(missing) else np.nan


logging.disable(logging.WARNING)
print(
    "logs | messages | counters | checksums | watched for a second sender | rejected in training | "
    "in the held-out logs | frozen until missing | misleading values of a second sender that are dropped"
)
for folder in map(Path, sys.argv[1:]):
    training, test = training_and_test(folder)
    messages = {signal.message for recording in training for signal in recording.signals}
    quantities = {signal.name for recording in training for signal in recording.signals if signal.layout.scale != 1}
    rules = learn_rules(training, messages, quantities)
    counted = {s.message: with_rules(s, rules) for s in test[0].signals if rules.get(s.message, Integrity()).counter}
    delays = np.array([seconds_until_missing(signal, next(test[0].frames())) for signal in counted.values()])
    print(
        folder.name,
        len(messages),
        sum(rule.counter is not None for rule in rules.values()),
        sum(rule.checksum is not None for rule in rules.values()),
        sum(rule.senders is not None for rule in rules.values()),
        rejections(rules, training),
        rejections(rules, test),
        f"median {np.nanmedian(delays):.2f} s, {(delays < 1).sum()} of {len(delays)} within 1 s" if counted else "",
        second_sender(rules, quantities, test[0]),
        sep=" | ",
    )
