"""Live frames to samples in one call. NumPy is as quick on a log, but takes a fifth of a millisecond for any batch."""

from collections import Counter
from collections.abc import Mapping, Sequence
from ctypes import CDLL, byref, c_size_t, c_uint32, create_string_buffer
from typing import Any

import numpy as np

from edgevs_runtime.bundle.manifest import Manifest
from edgevs_runtime.bus.decoding import Samples
from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.bus.messages import message_key
from edgevs_runtime.bus.rejections import Reason, Rejection
from edgevs_runtime.bus.signals import Layout
from edgevs_runtime.serving.native.structures import DecodedSamples

FAILURES: dict[int, Reason] = {1: "checksum", 2: "counter", 3: "senders"}  # by their codes in C


def layouts_in_c(manifest: Manifest) -> list[Layout | None]:
    """Those of the manifest's signals. There are none if any comes in several frames, or in a container."""
    layouts = [signal.layout for signal in manifest.signals]
    return layouts if all(layout.transport == "none" for layout in layouts if layout) else []


def buses_in_c(manifest: Manifest) -> list[str]:
    return sorted({layout.bus for layout in layouts_in_c(manifest) if layout})


class NativeDecoder:
    """As `Decoder`. `places` has each column's place among the manifest's signals, or -1.

    `channels` maps the bundle's bus names to those of the frames.
    """

    def __init__(self, code: CDLL, manifest: Manifest, places: Sequence[int], channels: Mapping[str, str]) -> None:
        self.rejected: Counter[Rejection] = Counter()
        buses, layouts = buses_in_c(manifest), layouts_in_c(manifest)
        self._channels = [channels.get(bus, bus) for bus in buses]
        code.edgevs_decoding_bytes.restype = c_size_t
        self._samples = DecodedSamples.from_buffer(bytearray(code.edgevs_decoding_bytes()))  # its first field
        self._memory, self._code, self._decode = byref(self._samples), code, code.edgevs_decode_frames
        self._most_samples = code.edgevs_want_signals(self._memory, np.array(places, np.int32).tobytes(), len(places))
        self._guarded: dict[object, tuple[Any, ...]] = {}  # by a message's channel, id and rule: its name in C
        for layout in (layouts[place] for place in places if place >= 0):
            if layout and layout.integrity:
                bus, mask, frame_id = message_key(layout)
                entry = channels.get(bus, bus), mask, frame_id, layout.integrity
                self._guarded[entry] = self._memory, buses.index(bus), c_uint32(mask), c_uint32(frame_id)
        self._follow_channels(())
        self._make_room(0)

    def inherit(self, old: "NativeDecoder") -> None:
        self.rejected.update(old.rejected)
        ours, theirs = self._code.edgevs_exchange_message, old._code.edgevs_exchange_message
        for entry in self._guarded.keys() & old._guarded.keys():
            block = create_string_buffer(theirs(*old._guarded[entry], None, False))
            if len(block) == ours(*self._guarded[entry], None, True):
                theirs(*old._guarded[entry], block, False)
                ours(*self._guarded[entry], block, True)

    def sample(self, frames: Frames, rows: slice, ticks: np.ndarray | None = None) -> Samples:
        """They are valid until the next call."""
        times, data = frames.time[rows].astype(np.int64), frames.data[rows].astype(np.uint8)
        channels, lengths = frames.bus[rows].astype(np.uint8), frames.length[rows].astype(np.uint8)
        ids, (count, width) = frames.id[rows].astype(np.uint32), data.shape
        if not count == len(times) == len(channels) == len(ids) == len(lengths):
            raise ValueError("the arrays of these frames differ in length")
        if count > len(self._failures):
            self._make_room(2 * count)
        if frames.buses != self._of_frames:
            self._follow_channels(frames.buses)
        arrays = times.tobytes(), channels.tobytes(), ids.tobytes(), lengths.tobytes(), data.tobytes()
        if self._decode(self._memory, *arrays, count, width, self._channel_of):
            for row in np.flatnonzero(self._failures[:count]).tolist():
                self.rejected[Rejection(frames.buses[channels[row]], ids.item(row), FAILURES[self._failures[row]])] += 1
        found = self._samples.count
        return Samples(self._frames[:found], self._columns[:found], self._values[:found])

    def _follow_channels(self, of_frames: tuple[str, ...]) -> None:
        places = [of_frames.index(channel) if channel in of_frames else -1 for channel in self._channels]
        self._of_frames, self._channel_of = of_frames, np.array(places, np.int32).tobytes()

    def _make_room(self, frames: int) -> None:
        self._frames, self._columns = np.zeros((2, frames * self._most_samples), np.intp)
        self._values, self._failures = np.zeros(frames * self._most_samples), np.zeros(frames, np.uint8)
        samples = self._samples
        samples.frames, samples.columns = self._frames.ctypes.data, self._columns.ctypes.data
        samples.values, samples.failures = self._values.ctypes.data, self._failures.ctypes.data
