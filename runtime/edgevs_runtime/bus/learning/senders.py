"""Measuring how a message with one sender behaves, so that a second one shows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edgevs_runtime.bus.fields import as_words
from edgevs_runtime.bus.frames import SECOND, Frames
from edgevs_runtime.bus.learning.candidates import values_of
from edgevs_runtime.bus.learning.counters import Found
from edgevs_runtime.bus.senders import SenderWatch
from edgevs_runtime.bus.series import Series
from edgevs_runtime.bus.signals import MOST_IN_A_WINDOW, AliveCounter, Integrity, Layout, OneSender, Watched

_SHORTEST_WINDOW, _LONGEST_WINDOW = SECOND // 2, 30 * SECOND
_CYCLES_A_WINDOW = 4  # at least
_FEWEST_WINDOWS = 8  # in a drive, for it to show a rate
_USUAL_STEPS = 0.95  # the share of a field's steps that are no jump
_USUAL_NOISE = 0.997  # likewise where only steps that turn back count. It is higher, since noise comes in spells
_RATE_MARGIN = 1.25
_BUSIEST_WINDOWS = 0.05  # the margin is at least twice what this share of them exceeds the usual by
_REVERSING_SHARE = 0.4  # of a window's usual frames. Two senders of one rate reverse in up to twice that many frames


class SenderTrial:
    """Watches a message through every training frame, so that its rule is one that none of them breaks.

    `runs` are stretches of consecutive frames, and `inputs` the layouts of the message's signals that are used.
    """

    def __init__(self, runs: Sequence[Frames], inputs: Sequence[Layout], counter: Found | None) -> None:
        watched = [_watched(layout, runs) for layout in inputs if not layout.pages and layout.bits.length <= 32]
        self._draft = OneSender(_window_bits(runs), counter.step if counter else 0, watched=tuple(watched))
        self._counter = AliveCounter(counter.bits) if counter else None
        self._detours = 0
        self._reversals = np.zeros(0, np.int64)  # the most that were seen, by the frames of the window so far
        self._windows: list[np.ndarray] = []  # for each drive: how many windows reached each number of frames

    def start_drive(self) -> None:
        self._watch = SenderWatch([Integrity(self._counter, senders=self._draft)])
        self._windows.append(np.zeros(2, np.int64))

    def add(self, frames: Frames) -> None:
        rows = np.flatnonzero(frames.length >= self._watch.bytes_needed[0])
        if not len(rows):
            return
        seen = self._watch.evidence(frames.time[rows], as_words(frames.data), rows, Series(np.zeros_like(rows)))
        crowd = np.minimum(seen.frames, MOST_IN_A_WINDOW)
        size = max(crowd.max() + 1, len(self._reversals), len(self._windows[-1]))
        self._windows[-1] = _grown(self._windows[-1], size) + np.bincount(crowd, minlength=size)
        self._reversals = _grown(self._reversals, size)
        np.maximum.at(self._reversals, crowd, seen.reversals)
        self._detours = max(self._detours, int(seen.detours.max()))

    def rule(self, has_counter: bool) -> OneSender | None:
        """Each kind of evidence is used only if two senders of the usual rate would give enough of it."""
        usual = max(_frames_reached(own, 0.5) for own in self._windows)
        if not 0 < usual < MOST_IN_A_WINDOW // 2:
            return None
        rule = OneSender(self._draft.window_bits)
        most_detours = 2 * self._detours + 2
        if has_counter and most_detours < usual:
            rule = replace(rule, step=self._draft.step, most_detours=most_detours)
        all_windows = np.sum([_grown(own, len(self._reversals)) for own in self._windows], axis=0)
        high = _frames_reached(all_windows, _BUSIEST_WINDOWS)
        most_frames = max(int(_RATE_MARGIN * usual) + 1, 2 * high - usual)
        most_reversals = int(self._reversals[most_frames + 1 :].max(initial=max(_REVERSING_SHARE * usual, 2)))
        if self._draft.watched and most_reversals < usual and most_frames < 2 * usual:
            rule = replace(rule, most_frames=most_frames, most_reversals=most_reversals, watched=self._draft.watched)
        return rule if rule.step or rule.watched else None


def _grown(counts: np.ndarray, size: int) -> np.ndarray:
    return np.pad(counts, (0, size - len(counts)))


def _frames_reached(windows_reaching: np.ndarray, share: float) -> int:
    """The number that this share of the windows reach; 0 if they are too few to say."""
    windows = windows_reaching[1]
    return int(np.flatnonzero(windows_reaching >= share * windows)[-1]) if windows >= _FEWEST_WINDOWS else 0


def _window_bits(runs: Sequence[Frames]) -> int:
    """Loggers stamp in bursts, so the cycle is a mean, less the gaps."""
    intervals = np.abs(np.concatenate([np.diff(run.time) for run in runs]))
    cycle = intervals[intervals <= 3 * np.quantile(intervals, 0.9)].mean() if len(intervals) else 0
    return int(np.clip(_CYCLES_A_WINDOW * cycle, _SHORTEST_WINDOW, _LONGEST_WINDOW)).bit_length()


def _watched(layout: Layout, runs: Sequence[Frames]) -> Watched:
    watched = Watched(layout.bits, layout.kind == "signed")
    raws = values_of(layout.bits, np.concatenate([run.data for run in runs])) ^ watched.sign_bit
    follows = np.concatenate([np.arange(len(run)) > 0 for run in runs])[1:]
    steps = np.diff(raws)[follows]
    if len(steps) < 2:
        return watched
    turns_back = np.sign(steps[1:]) * np.sign(steps[:-1]) < 0
    noise = np.quantile(np.abs(steps[1:]) * turns_back, _USUAL_NOISE)
    return replace(watched, jump=int(max(np.quantile(np.abs(steps), _USUAL_STEPS), noise)))
