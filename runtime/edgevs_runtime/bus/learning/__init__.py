"""Learns from logs what sound frames are like: their alive counters, their checksums, and the ways of one sender.

The logs are read twice: a sample suggests each rule, and then every frame must bear it out.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edgevs_runtime.bus.decoding import Decoder
from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.bus.learning.candidates import checksum_candidates, counter_candidates
from edgevs_runtime.bus.learning.checksum_search import find_checksum, is_kept
from edgevs_runtime.bus.learning.counters import Stalls, find_counter
from edgevs_runtime.bus.learning.senders import SenderTrial
from edgevs_runtime.bus.messages import MessageTree, message_key
from edgevs_runtime.bus.rejections import by_message
from edgevs_runtime.bus.signals import Integrity, Signal

_LONGEST_RUN = 512  # frames that the sample takes from one batch
_MOST_FRAMES = 16_384  # in a message's sample


class Recording(NamedTuple):
    """A drive: its signals, and a way to read its frames from the start."""

    signals: Sequence[Signal]
    frames: Callable[[], Iterator[Frames]]


class _Sample:
    """Runs of consecutive frames, evenly from all that it is offered."""

    def __init__(self) -> None:
        self._runs: list[Frames] = []
        self._offered, self._every = 0, 1

    def add(self, frames: Frames) -> None:
        for rows in np.split(np.arange(len(frames)), range(_LONGEST_RUN, len(frames), _LONGEST_RUN)):
            if self._offered % self._every == 0:
                self._runs.append(frames[rows])
            self._offered += 1
            if sum(map(len, self._runs)) > _MOST_FRAMES:
                self._runs, self._every = self._runs[::2], 2 * self._every

    def whole(self) -> tuple[int, list[Frames]]:
        """The message's usual length, and the runs without the frames that are shorter."""
        length = int(np.bincount(np.concatenate([run.length for run in self._runs])).argmax())
        runs = [run[run.length >= length] for run in self._runs]
        return length, [replace(run, data=run.data[:, : 8 if length <= 8 else 64]) for run in runs if len(run)]


class _Trial:
    """The rules that a sample suggests, as far as the frames since have kept to them."""

    def __init__(self, sample: _Sample, signals: Sequence[Signal], measured: Collection[str]) -> None:
        length, runs = sample.whole()
        payloads = [run.data for run in runs]
        counter = find_counter(counter_candidates(signals, measured, length), payloads)
        self._counter_bits = counter.bits if counter else None
        self.stalls = Stalls(counter) if counter else None
        candidates = checksum_candidates(signals, measured, length)
        self.checksum = find_checksum(candidates, np.concatenate(payloads), length, self._counter_bits)
        inputs = [s.layout for s in signals if s.layout and s.name in measured and s.layout.bits.bytes_needed <= length]
        is_cyclic = not any(signal.on_change for signal in signals)
        self.senders = SenderTrial(runs, inputs, counter) if is_cyclic and (inputs or counter) else None

    def start_drive(self) -> None:
        if self.stalls:
            self.stalls.start_drive()
        if self.senders:
            self.senders.start_drive()

    def add(self, frames: Frames) -> None:
        if self.senders:
            self.senders.add(frames)
        if self.stalls:
            self.stalls.add(frames.time, frames.length, frames.data)
        if self.checksum and not is_kept(self.checksum, self._counter_bits, frames.length, frames.data):
            self.checksum = None

    def rule(self) -> Integrity | None:
        counter = self.stalls.rule() if self.stalls else None
        checksum = self.checksum if self.checksum and (counter or len(self.checksum.constants) == 1) else None
        senders = self.senders.rule(has_counter=counter is not None) if self.senders else None
        return Integrity(counter, checksum, senders) if counter or checksum or senders else None


def learn_rules(
    recordings: Sequence[Recording], messages: Collection[str], measured: Collection[str] = ()
) -> dict[str, Integrity]:
    """For those of `messages` that have any. `measured` names the inputs, which are known to measure something."""
    samples: dict[str, _Sample] = {}
    for recording in recordings:
        for message, frames in _frames_of(recording, messages):
            samples.setdefault(message, _Sample()).add(frames)
    signals = {signal.name: signal for recording in recordings for signal in recording.signals if signal.layout}
    trials = {}
    for message, sample in samples.items():
        trial = _Trial(sample, [signal for signal in signals.values() if signal.message == message], measured)
        if trial.stalls or trial.checksum or trial.senders:
            trials[message] = trial
    for recording in recordings:
        for trial in trials.values():
            trial.start_drive()
        for message, frames in _frames_of(recording, trials):
            trials[message].add(frames)
    return {message: rule for message, trial in trials.items() if (rule := trial.rule())}


def with_rules(signal: Signal, rules: Mapping[str, Integrity]) -> Signal:
    if signal.layout is None:
        return signal
    return replace(signal, layout=replace(signal.layout, integrity=rules.get(signal.message)))


def rejected_by(rules: Mapping[str, Integrity], recording: Recording) -> dict[str, dict[str, int]]:
    """Message -> reason -> the frames that these rules would reject."""
    signals = [with_rules(signal, rules) for signal in _one_of_each(recording, rules).values()]
    decoder = Decoder([signal.layout for signal in signals])
    for frames in recording.frames() if signals else ():
        decoder.decode(frames)
    return by_message(decoder.rejected, signals)


def _one_of_each(recording: Recording, messages: Collection[str]) -> dict[str, Signal]:
    """A signal of each of these messages that comes in single frames."""
    signals = (signal for signal in recording.signals if signal.message in messages)
    return {signal.message: signal for signal in signals if signal.layout and signal.layout.transport == "none"}


def _frames_of(recording: Recording, messages: Collection[str]) -> Iterator[tuple[str, Frames]]:
    layouts = {message: signal.layout for message, signal in _one_of_each(recording, messages).items() if signal.layout}
    tree = MessageTree(list(layouts.values()))
    for frames in recording.frames() if layouts else ():
        nodes = tree.messages_of(frames) * (frames.length > 0)
        for message, layout in layouts.items():
            if len(rows := np.flatnonzero(nodes == tree.messages[message_key(layout)])):
                yield message, frames[rows]
