"""What the benchmarks measure edgevs against, and how they measure.

python benchmarks/peers.py DATA TASK MODEL    scores LightGBM and an LSTM on the inputs of that model
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import can
import cantools
import numpy as np
from plain_decoding import cantools_messages as cantools_messages

if TYPE_CHECKING:  # the benchmarks that measure memory import this file too
    from edgevs.data.examples import ExampleSource
    from edgevs.model.card import Card

MUCH_DATA = 50_000  # ticks; from here on, one LSTM serves all sensors
PASSES, FEWEST_TICKS, MOST_TICKS = 100, 200_000, 20_000_000  # what an LSTM learns from


def decode_plainly(frames: Iterable[can.Message], messages: dict) -> int:
    count = 0
    for frame in frames:
        count += 1
        try:
            messages[frame.arbitration_id].decode(frame.data, decode_choices=False, allow_truncated=True)
        except (KeyError, cantools.database.DecodeError):
            continue
    return count


def seconds(work: Callable[[], object], runs: int = 3, clock: Callable[[], float] = time.perf_counter) -> float:
    """The median."""
    marks = [clock()]
    for _ in range(runs):
        work()
        marks.append(clock())
    return float(np.median(np.diff(marks)))


def in_own_process(code: str) -> tuple[str, float]:
    """What `code` prints, and its peak of resident memory in MB."""
    peak = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    *lines, kilobytes = subprocess.check_output([sys.executable, "-c", code + peak], text=True).splitlines()
    return "\n".join(lines), int(kilobytes) / 1000


def score_peers(data: Path, name: str, model: Path, seed: int, scratch: Path) -> None:
    """Both get the inputs and the split of the model, learn from its validation part at the end, and print errors."""
    import pandas as pd
    import torch
    from scoring import Scorer, geometric_mean
    from tasks import TASKS

    from edgevs.data.splitting import Stretch, split
    from edgevs.model.card import read_card
    from edgevs.studies.lstm import LstmPeer
    from edgevs.studies.trees import TreesPeer

    torch.set_num_threads(1)
    scorer, card = Scorer(TASKS[name], data, scratch), read_card(model)
    training = _source(card, scorer.training, scorer.databases)
    tests = {path: _source(card, [path], scorer.databases) for path in scorer.tests}
    parts = split(training.corpus, list(card.sensors), card.settings.window.ticks + card.settings.lead)
    ticks, alone = sum(map(len, parts.training)), [[sensor] for sensor in card.sensors]
    lstm_ticks = min(max(PASSES * ticks, FEWEST_TICKS), MOST_TICKS)
    peers = {
        "LightGBM": (alone, lambda own: TreesPeer(own, parts, seed, final_fit=True)),
        "LSTM": (
            [list(card.sensors)] if ticks > MUCH_DATA else alone,
            lambda own: LstmPeer(own, parts, lstm_ticks, seed, final_fit=True),
        ),
    }
    for title, (groups, train) in peers.items():
        started, estimates = time.process_time(), {path: [] for path in tests}
        for sensors in groups:
            peer = train(_narrowed(training, card, sensors))
            for path, test in tests.items():
                (drive,) = test.corpus.drives
                values = peer.estimate(_narrowed(test, card, sensors), Stretch(0, 0, len(drive), 0))
                numbers = [piece.first + np.arange(len(piece)) for _, piece in drive.read([], 0, len(drive))]
                times = (np.concatenate(numbers) + card.settings.lead) * card.period_us / 1e6
                estimates[path].append(pd.DataFrame(values, times, sensors))
        took = time.process_time() - started
        errors = scorer.errors({path: pd.concat(tables, axis=1) for path, tables in estimates.items()})
        by_sensor = " ".join(f"{error:.4f}" for error in errors.values())
        print(f"{name}, {title}: {geometric_mean(errors):.4f} in {took:.0f} s ({by_sensor})", flush=True)


def _source(card: "Card", files: list[Path], dbc: list[Path]) -> "ExampleSource":
    from edgevs.data.corpus import open_corpus, store_corpus
    from edgevs.data.examples import ExampleSource

    corpus = open_corpus(files, dbc, card.period_us / 1e6, card.missing, skip_unreadable=False, earlier=card)
    store_corpus(corpus)
    # A test drive may lack a sensor.
    corpus = replace(corpus, signals={name: own.sensor.signal for name, own in card.sensors.items()} | corpus.signals)
    signals = {name: entry.limits for name, entry in card.inputs.items()}
    sensors = {name: own.sensor.limits for name, own in card.sensors.items()}
    return ExampleSource(corpus, card.settings.window, card.settings.lead, signals, sensors)


def _narrowed(source: "ExampleSource", card: "Card", sensors: list[str]) -> "ExampleSource":
    own = {name: source.sensors[name] for name in sensors}
    return replace(source.with_signals(card.wiring.inputs_of(sensors)), sensors=own)


def main() -> None:
    parser = argparse.ArgumentParser(description="Score LightGBM and an LSTM on a task's test drives.")
    parser.add_argument("data", type=Path, help="the folder that public_data.py has filled")
    parser.add_argument("task")
    parser.add_argument("model", type=Path, help="a model of that task, whose inputs and windows the peers get")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        score_peers(arguments.data, arguments.task, arguments.model, arguments.seed, Path(scratch))


if __name__ == "__main__":
    main()
