"""A message's frames with a second sender's among them."""

from dataclasses import replace

import numpy as np

from edgevs_runtime.bus.frames import Frames


def with_second_sender(frames, frame_id, *, delay=3_000, every=1, since=0, until=np.inf, payloads=None):
    """The second sends what the first does a third of the drive away, or else what `payloads` makes of the first's."""
    own = frames[frames.id == frame_id]
    data = np.roll(own.data, len(own) // 3 + 5, axis=0) if payloads is None else payloads(own.data.copy())
    second = own[::every]
    second = replace(second, time=second.time + delay, data=data[: len(second)])
    elapsed = second.time - frames.time[0]
    both = Frames.joined([frames, second[(elapsed >= since) & (elapsed < until)]])
    return both[np.argsort(both.time, kind="stable")]
