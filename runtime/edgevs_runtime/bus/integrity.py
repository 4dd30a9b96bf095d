"""Enforces each message's `Integrity`. docs/buses.md states the rules frame by frame; here they run on batches."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from edgevs_runtime.bus import checksums
from edgevs_runtime.bus.fields import Fields
from edgevs_runtime.bus.frames import SECOND, Frames
from edgevs_runtime.bus.messages import Key
from edgevs_runtime.bus.senders import SenderWatch
from edgevs_runtime.bus.series import Series
from edgevs_runtime.bus.signals import AliveCounter, Bits, Integrity

PATIENCE = SECOND // 4  # failing frames make a message missing once its last good frame is this old
_NO_COUNTER = AliveCounter(Bits(0, 1))
# The rows of what is remembered of each message, and their values before its first frame.
_COUNT, _COUNT_BEFORE, _STALLS, _FAILURES, _LAST_GOOD = range(5)
_AT_FIRST = (-1, -1, 0, 0, -(1 << 61))


class Verdict(NamedTuple):
    """Rows of a batch."""

    corrupt: np.ndarray
    frozen: np.ndarray
    contested: np.ndarray  # between two senders
    given_up: np.ndarray  # those of any kind at which the message's signals become missing


class Guard:
    """Message number n has the nth of `rules`."""

    def __init__(self, rules: Mapping[Key, Integrity]) -> None:
        self._numbers = {entry: number for number, entry in enumerate(rules.items())}
        counters = [rule.counter or _NO_COUNTER for rule in rules.values()]
        self._has_counter = np.array([rule.counter is not None for rule in rules.values()])
        self._counter_fields = Fields([counter.bits for counter in counters])
        self._looks_back_two = np.array([counter.looks_back == 2 for counter in counters])
        self._repeats = np.array([counter.repeats for counter in counters])
        self._checksums = _Checksums(list(rules.values())) if any(r.checksum for r in rules.values()) else None
        self._senders = SenderWatch(list(rules.values())) if any(r.senders for r in rules.values()) else None
        self._memory = np.repeat(np.array(_AT_FIRST)[:, None], len(rules), axis=1)

    def inherit(self, old: "Guard") -> None:
        for entry, number in self._numbers.items():
            if entry in old._numbers:
                self._memory[:, number] = old._memory[:, old._numbers[entry]]
                if self._senders and old._senders:
                    self._senders.inherit(number, old._senders, old._numbers[entry])

    def judge(self, frames: Frames, words: np.ndarray, messages: np.ndarray) -> Verdict | None:
        """`messages` has each frame's number, or -1 where it has no rule. None if all pass."""
        rows = np.flatnonzero((messages >= 0) & (frames.length > 0))  # an empty frame, or a fragment, says nothing
        if not len(rows):
            return None
        rows = rows[np.argsort(messages[rows], kind="stable")]
        messages = messages[rows].astype(np.intp)
        series = Series(messages)
        lengths, times = frames.length[rows], frames.time[rows]
        counts = self._counter_fields.read(words, rows, messages).view(np.int64)
        is_counted = self._has_counter[messages] & (lengths >= self._counter_fields.bytes_needed[messages])
        corrupt, frozen = np.zeros((2, len(rows)), bool)
        if self._checksums:
            corrupt = self._checksums.fail(frames.data.take(rows, axis=0), lengths, messages, counts)
            is_counted &= ~corrupt
        if is_counted.all():
            frozen = self._frozen(series, counts)
        elif is_counted.any():
            frozen[is_counted] = self._frozen(Series(messages[is_counted]), counts[is_counted])
        failed = corrupt | frozen
        failures = series.in_a_row(failed, self._memory[_FAILURES])
        last_good = series.held(times, failed, self._memory[_LAST_GOOD])
        contested = self._contested(times, lengths, words, rows, series, corrupt)
        if not (failed | contested).any():
            return None
        # One wrong checksum is like one lost frame, but a frozen counter is a hung sender.
        given_up = (frozen | (failures >= 2)) & (np.abs(times - last_good) >= PATIENCE)
        return Verdict(rows[corrupt], rows[frozen & ~contested], rows[contested], rows[given_up | contested])

    def _contested(
        self,
        times: np.ndarray,
        lengths: np.ndarray,
        words: np.ndarray,
        rows: np.ndarray,
        series: Series,
        corrupt: np.ndarray,
    ) -> np.ndarray:
        """A second sender whose checksums are wrong is never believed, so it need not silence the first."""
        contested, watch = np.zeros(len(rows), bool), self._senders
        if watch is None:
            return contested
        counts = watch.has_rule[series.messages] & (lengths >= watch.bytes_needed[series.messages]) & ~corrupt
        if counts.all():
            return watch.contested(times, words, rows, series)
        if counts.any():
            contested[counts] = watch.contested(times[counts], words, rows[counts], Series(series.messages[counts]))
        return contested

    def _frozen(self, series: Series, counts: np.ndarray) -> np.ndarray:
        previous = series.before(counts, self._memory[_COUNT])
        before_that = series.before(previous, self._memory[_COUNT_BEFORE])
        stalled = (counts == previous) | ((counts == before_that) & self._looks_back_two[series.messages])
        return series.in_a_row(stalled, self._memory[_STALLS]) > self._repeats[series.messages]


class _Checksums:
    """Those of all messages in one table. A message without one has terms and constants of zero."""

    def __init__(self, rules: list[Integrity]) -> None:
        self._width = max(rule.checksum.bytes_needed for rule in rules if rule.checksum)
        self._terms = np.zeros((self._width, len(rules), 256), np.uint32)
        self._constants = np.zeros((len(rules), 16), np.uint32)
        self._mask, self._bytes_needed = np.zeros((2, len(rules)), np.uint32)
        self._is_sum = np.zeros(len(rules), bool)
        for number, rule in enumerate(rules):
            if checksum := rule.checksum:
                self._terms[: checksum.bytes_needed, number] = checksums.terms(checksum)
                self._constants[number] = np.resize(checksum.constants, 16)
                self._mask[number] = (1 << checksum.bits.length) - 1
                self._is_sum[number] = checksums.is_sum(checksum)
                self._bytes_needed[number] = max(checksum.bytes_needed, (rule.counter or _NO_COUNTER).bits.bytes_needed)
        self._byte_offsets = np.arange(self._width)[:, None] * len(rules) * 256

    def fail(self, data: np.ndarray, lengths: np.ndarray, messages: np.ndarray, counts: np.ndarray) -> np.ndarray:
        width = min(self._width, data.shape[1])
        places = self._byte_offsets[:width] + messages * 256
        places += data[:, :width].T
        parts = self._terms.take(places)
        totals = np.where(self._is_sum[messages], parts.sum(axis=0, dtype=np.uint32), np.bitwise_xor.reduce(parts))
        is_wrong = totals & self._mask[messages] != self._constants[messages, counts & 15]
        return is_wrong | (lengths < self._bytes_needed[messages])
