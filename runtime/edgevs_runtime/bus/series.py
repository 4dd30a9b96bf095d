"""Looking back from each frame of a batch to the earlier ones of its message."""

import numpy as np


class Series:
    """Frames sorted by message, with ways to look back within a message and into the batch before.

    Each method takes `kept`, an array by message, and leaves in it what the next batch needs.
    """

    def __init__(self, messages: np.ndarray) -> None:
        self.messages = messages
        changes = np.flatnonzero(messages[1:] != messages[:-1])
        self._firsts = np.concatenate([[0], changes + 1])
        self._lasts = np.concatenate([changes, [len(messages) - 1]])
        self._present = messages[self._firsts]

    def before(self, values: np.ndarray, kept: np.ndarray) -> np.ndarray:
        shifted = np.empty_like(values)
        shifted[1:] = values[:-1]
        shifted[self._firsts] = kept[self._present]
        kept[self._present] = values[self._lasts]
        return shifted

    def in_a_row(self, flags: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """How many frames in a row, up to each, have the flag."""
        if not flags.any():
            kept[self._present] = 0
            return flags
        anchors = self._anchors(flags)
        runs = np.arange(len(flags)) - anchors + flags[anchors] * (kept[self.messages] + 1)
        kept[self._present] = runs[self._lasts]
        return runs

    def held(self, values: np.ndarray, flags: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """The value at the latest frame without the flag."""
        if flags.any():
            anchors = self._anchors(flags)
            values = np.where(flags[anchors], kept[self.messages], values[anchors])
        kept[self._present] = values[self._lasts]
        return values

    def totals(self, events: np.ndarray, resets: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """How many events there were up to each frame, from the latest reset on. They may have a row for each kind."""
        anchors = self._anchors(~resets)
        sums = events.cumsum(axis=-1)
        carried = kept.take(self.messages, axis=-1) * ~resets[anchors]
        totals = sums - (sums - events).take(anchors, axis=-1) + carried
        kept[..., self._present] = totals[..., self._lasts]
        return totals

    def _anchors(self, flags: np.ndarray) -> np.ndarray:
        """The latest frame without the flag, or else the message's first."""
        anchors = np.where(flags, 0, np.arange(len(flags)))
        anchors[self._firsts] = self._firsts
        return np.maximum.accumulate(anchors)
