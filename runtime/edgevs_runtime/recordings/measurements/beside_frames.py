"""A logger's own channels, such as an analog input, in an MF4 that also holds CAN frames."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.decoding import Samples
from edgevs_runtime.recordings.measurements import Measurement
from edgevs_runtime.ticks.ticker import Sampler

Batches = Iterator[tuple[np.ndarray, Sampler]]
_NO_SAMPLES = Samples(np.zeros(0, np.int64), np.zeros(0, np.intp), np.zeros(0))


def channels_of(path: Path, missing: Sequence[float], damage: Damage) -> Measurement | None:
    """The frames are of use without them, so what keeps them from being read is only a remark."""
    try:
        measurement = Measurement(path, missing)
    except EdgevsError as error:
        damage.remarks.append(f"only its CAN frames are read, and not its other channels: {error}")
        return None
    damage.remarks += measurement.damage.lines("record")
    return measurement


def merged(of_frames: Batches, of_channels: Batches) -> Batches:
    """Both in the order of time. Each sample of a channel becomes a row."""
    timed = (_with_times(times, sampler) for times, sampler in of_channels)
    waiting = _NO_SAMPLES
    for times, sampler in of_frames:
        clock = np.maximum.accumulate(times)
        while not (waiting.frame > clock[-1]).any() and (more := next(timed, None)) is not None:
            waiting = waiting.followed_by(more)
        is_due = waiting.frame <= clock[-1]
        due, waiting = waiting.only(is_due), waiting.only(~is_due)
        places = np.searchsorted(clock, np.maximum.accumulate(due.frame))
        is_frame = np.insert(np.ones(len(times), bool), places, False)
        both = partial(_samples_in, np.flatnonzero(is_frame), sampler, np.flatnonzero(~is_frame), due)
        yield np.insert(times, places, due.frame), both
    for rest in chain([waiting], timed):
        rows = np.arange(len(rest.frame))
        yield rest.frame, partial(_samples_in, rows[:0], None, rows, rest)


def _with_times(times: np.ndarray, sampler: Sampler) -> Samples:
    """With each one's time in place of its row."""
    samples = sampler(slice(0, len(times)), None)
    return samples._replace(frame=times[samples.frame])


def _samples_in(
    frame_rows: np.ndarray,
    sampler: Sampler | None,
    channel_rows: np.ndarray,
    channels: Samples,
    rows: slice,
    ticks: np.ndarray | None,
) -> Samples:
    own = slice(*np.searchsorted(channel_rows, [rows.start, rows.stop]))
    samples = Samples(channel_rows[own] - rows.start, channels.signal[own], channels.value[own])
    frames = slice(*np.searchsorted(frame_rows, [rows.start, rows.stop]))
    if sampler is None or frames.start == frames.stop:
        return samples
    places = frame_rows[frames] - rows.start
    decoded = sampler(frames, None if ticks is None else ticks[places])
    return samples.followed_by(decoded._replace(frame=places[decoded.frame]))
