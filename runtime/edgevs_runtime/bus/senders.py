"""Notices a second sender on a message's id. docs/buses.md states the rule frame by frame; here it runs on batches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edgevs_runtime.bus.fields import Fields, Lists
from edgevs_runtime.bus.series import Series
from edgevs_runtime.bus.signals import Bits, Integrity, OneSender

HELD_WINDOWS = 3  # after the last in which two senders showed
NEAR = 4  # a jump is back where the last one began if it ends within a quarter of its size of there
# One sender's noise reverses more often the faster it comes, so beyond a doubled rate the allowance grows with the
# frames. It stops at this many times, since a second sender of any speed gives two reversals a frame of the first.
MOST_GROWTH = 3
_UNWATCHED = OneSender(window_bits=0)
# The rows of what is remembered of each message, and of each watched field.
_WINDOW, _FRAMES, _REVERSALS, _DETOURS, _COUNT, _STEP, _CALM_WINDOWS = range(7)
_RAW, _ORIGIN = range(2)


class Evidence(NamedTuple):
    """For each frame: the totals of its window, up to and including it."""

    frames: np.ndarray
    reversals: np.ndarray
    detours: np.ndarray


def bytes_needed(rule: Integrity) -> int:
    """A shorter frame is no evidence."""
    fields = [watched.bits for watched in rule.senders.watched] if rule.senders else []
    fields += [rule.counter.bits] if rule.counter else []
    return max((bits.bytes_needed for bits in fields), default=1)


class SenderWatch:
    """Message number n has the nth of `rules`. Each method takes rows of `words`, sorted by message."""

    def __init__(self, rules: Sequence[Integrity]) -> None:
        own = [rule.senders or _UNWATCHED for rule in rules]
        self.has_rule = np.array([rule.senders is not None for rule in rules])
        self.bytes_needed = np.array([bytes_needed(rule) for rule in rules])
        self._window_bits = np.array([rule.window_bits for rule in own])
        self._step = np.array([rule.step for rule in own])
        self._most = Evidence(*np.array([(r.most_frames, r.most_reversals, r.most_detours) for r in own]).T)
        counters = [rule.counter.bits if rule.counter else Bits(0, 1) for rule in rules]
        self._counter_fields = Fields(counters)
        self._counter_masks = np.array([(1 << bits.length) - 1 for bits in counters])
        watched = [each for rule in own for each in rule.watched]
        self._watched_of = Lists([len(rule.watched) for rule in own])
        self._watched_fields = Fields([each.bits for each in watched])
        self._signs = np.array([each.sign_bit for each in watched], np.int64)
        self._jumps = np.array([each.jump for each in watched], np.int64)
        self._memory = np.zeros((_CALM_WINDOWS + 1, len(rules)), np.int64)
        self._memory[_CALM_WINDOWS] = HELD_WINDOWS + 1
        self._field_memory = np.zeros((_ORIGIN + 1, len(watched)), np.int64)

    def inherit(self, number: int, old: "SenderWatch", old_number: int) -> None:
        """Go on with what another knew of a message with the same rule."""
        self._memory[:, number] = old._memory[:, old_number]
        self._field_memory[:, self._watched_of[number]] = old._field_memory[:, old._watched_of[old_number]]

    def contested(self, times: np.ndarray, words: np.ndarray, rows: np.ndarray, series: Series) -> np.ndarray:
        """Which of these frames come while their message has two senders."""
        seen = self.evidence(times, words, rows, series)
        most = Evidence(*(limits[series.messages] for limits in self._most))
        doubled = most.frames * 3 // 2  # the most is itself a quarter above the usual
        counted = np.minimum(np.maximum(seen.frames, doubled), MOST_GROWTH * doubled)
        reverses_often = seen.reversals * doubled > most.reversals * counted
        is_zigzag = (seen.frames > most.frames) & reverses_often
        shows_two = is_zigzag | (seen.detours > most.detours)
        starts_calm_window = (seen.frames == 1) & ~shows_two
        return series.totals(starts_calm_window, shows_two, self._memory[_CALM_WINDOWS]) <= HELD_WINDOWS

    def evidence(self, times: np.ndarray, words: np.ndarray, rows: np.ndarray, series: Series) -> Evidence:
        windows = times >> self._window_bits[series.messages]
        starts_window = windows != series.before(windows, self._memory[_WINDOW])
        events = np.ones((3, len(rows)), bool)
        events[1] = self._reversals(words, rows, series.messages)
        events[2] = self._detours(words, rows, series)
        return Evidence(*series.totals(events, starts_window, self._memory[_FRAMES : _DETOURS + 1]))

    def _detours(self, words: np.ndarray, rows: np.ndarray, series: Series) -> np.ndarray:
        """The counter follows that of the frame before last, by two unequal steps.

        Equal steps are one sender, logged more fully than in training. A step of none is a frame logged twice.
        """
        counts = self._counter_fields.read(words, rows, series.messages).view(np.int64)
        masks, usual = self._counter_masks[series.messages], self._step[series.messages]
        step = (counts - series.before(counts, self._memory[_COUNT])) & masks
        earlier = series.before(step, self._memory[_STEP])
        are_unequal = (step != earlier) & (step != 0) & (earlier != 0)
        return are_unequal & ((step + earlier) & masks == usual) & (usual != 0)

    def _reversals(self, words: np.ndarray, rows: np.ndarray, messages: np.ndarray) -> np.ndarray:
        """A watched field jumps back to about where its last jump began."""
        reverses = np.zeros(len(rows), bool)
        places, fields = self._watched_of.expand(np.arange(len(rows)), messages)
        if not len(places):
            return reverses
        order = np.argsort(fields, kind="stable")
        places, fields = places[order], fields[order]
        raws = self._watched_fields.read(words, rows[places], fields).view(np.int64) ^ self._signs[fields]
        previous = Series(fields).before(raws, self._field_memory[_RAW])
        sizes = np.abs(raws - previous)
        jumps = np.flatnonzero(sizes > self._jumps[fields])
        if len(jumps):
            origins = Series(fields[jumps]).before(previous[jumps], self._field_memory[_ORIGIN])
            is_back = np.abs(raws[jumps] - origins) <= sizes[jumps] // NEAR
            reverses[places[jumps[is_back]]] = True
        return reverses
