"""For how many messages of real logs a rule is found, what it rejects, and how soon it shows a hung sender.

python benchmarks/integrity.py FOLDER...

A folder has databases, and either train/ and test/ or one log, whose first half then trains for its second.
"""

import logging
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from edgevs_runtime.bus.decoding import Decoder
from edgevs_runtime.bus.frames import SECOND, Frames
from edgevs_runtime.bus.learning import Recording, learn_rules, rejected_by, with_rules
from edgevs_runtime.bus.signals import Integrity, Signal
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


def worst_share(rules: dict[str, Integrity], recordings: list[Recording]) -> float:
    shares = []
    for recording in recordings:
        rejected = sum(sum(reasons.values()) for reasons in rejected_by(rules, recording).values())
        shares.append(rejected / len(next(recording.frames())))
    return max(shares)


def seconds_until_missing(signal: Signal, frames: Frames) -> float:
    """From the last good frame, when the message hangs a quarter into the log; NaN if the log ends first."""
    layout = signal.layout
    own = frames[(frames.bus == frames.buses.index(layout.bus)) & ((frames.id ^ layout.frame_id) & layout.id_mask == 0)]
    if not len(own):
        return np.nan
    last_good = len(own) // 4
    own.data[last_good:] = own.data[last_good]
    samples = Decoder([layout]).decode(own)
    missing = samples.frame[np.isnan(samples.value) & (samples.frame > last_good)]
    return (own.time[missing[0]] - own.time[last_good]) / SECOND if len(missing) else np.nan


logging.disable(logging.WARNING)
print(
    "logs | messages | counters | checksums | rejected in training | in the worst held-out log | frozen until missing"
)
for folder in map(Path, sys.argv[1:]):
    training, test = training_and_test(folder)
    messages = {signal.message for recording in training for signal in recording.signals}
    rules = learn_rules(training, messages)
    counted = {s.message: with_rules(s, rules) for s in test[0].signals if rules.get(s.message, Integrity()).counter}
    delays = np.array([seconds_until_missing(signal, next(test[0].frames())) for signal in counted.values()])
    print(
        folder.name,
        len(messages),
        sum(rule.counter is not None for rule in rules.values()),
        sum(rule.checksum is not None for rule in rules.values()),
        f"{worst_share(rules, training):.3%}",
        f"{worst_share(rules, test):.3%}",
        f"median {np.nanmedian(delays):.2f} s, {(delays < 1).sum()} of {len(delays)} within 1 s" if counted else "",
        sep=" | ",
    )
