"""Decides when a tick is complete, and puts the frames of several channels in the order of time."""

from collections.abc import Sequence

import numpy as np

from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.daemon.inputs.links import MOST_FRAMES
from edgevs_runtime.ticks.ticker import MAX_STEP_BACK


class Merger:
    """A moment is over once every channel has sent something later, or after `grace` for those that are quiet."""

    def __init__(self, channels: int, grace: int) -> None:
        self._grace = grace
        self._held: list[Frames | None] = [None] * channels

    def merge(self, batches: Sequence[Frames | None], now: int) -> tuple[Frames | None, int]:
        """Takes what each channel gave after the clock read `now`. Gives the frames up to a horizon, and that."""
        waiting = [Frames.joined([part for part in pair if part]) for pair in zip(self._held, batches, strict=True)]
        heard = [int(frames.time[-1]) if frames else 0 for frames in waiting]
        horizon = max(now - self._grace, min(now, *heard))
        for batch, last in zip(batches, heard, strict=True):
            if batch and len(batch) >= MOST_FRAMES:  # more is waiting in its queue
                horizon = min(horizon, last)
        due = []
        for index, frames in enumerate(waiting):
            if frames:
                # What lies far ahead was stamped before the clock was set back, and must not wait for that time.
                is_due = (frames.time <= horizon) | (frames.time > now + MAX_STEP_BACK)
                are_all_due = np.count_nonzero(is_due) == len(frames)
                due.append(frames if are_all_due else frames[is_due])
                self._held[index] = None if are_all_due else frames[~is_due]
        merged = Frames.joined([frames for frames in due if frames])
        if merged and len(due) > 1:
            order = np.where(merged.time <= horizon, merged.time, 0)  # those from before the clock was set come first
            merged = merged[order.argsort(kind="stable")]
        return merged, horizon
