"""CAN frames in ASAM MDF 4.

asammdf, which reads the measurements, is not used here: it takes a second to import, needs an extra, reads loggers'
files two to four times slower (docs/logs.md), and needs a cut file mended first.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.streams import Damage, seekable
from edgevs_runtime.bus.frames import ERROR, EXTENDED, FD_LENGTHS, ID_BITS, LATEST_TIME, REMOTE, SECOND, Frames
from edgevs_runtime.recordings.logs.gathering import rows_at
from edgevs_runtime.recordings.logs.mf4.blocks import Blocks, Broken
from edgevs_runtime.recordings.logs.mf4.channels import VARIABLE_LENGTH, Channel, channel_names, frame_channels
from edgevs_runtime.recordings.logs.mf4.records import Group, Stream, channel_groups, find_records, stream_at

NAME = "MF4"
_KINDS = {"CAN_DataFrame": 0, "CAN_RemoteFrame": REMOTE, "CAN_ErrorFrame": ERROR}
_STALE_OFFSETS = 64  # in what an unfinalised file's writer had left to do
_PAYLOADS_AT_ONCE = 1 << 25  # bytes; an offset further than this from its neighbours is damaged


def recognises(head: bytes) -> bool:
    return head.startswith((b"MDF     4", b"UnFinMF 4"))


class Contents(NamedTuple):
    has_frames: bool
    has_signals: bool  # channels of physical values


def contents(path: Path) -> Contents:
    """A log that is empty counts as frames only if there is nothing else."""
    has_frames = is_empty_log = has_signals = False
    with opened(path, Damage()) as blocks:
        for data_group in blocks.chain(blocks.header.link(0), "DG"):
            for group in channel_groups(blocks, data_group):
                if has_frames and group.is_bus_event:
                    continue
                if _kind_of(blocks, group):
                    has_frames |= group.count != 0
                    is_empty_log = True
                else:
                    has_signals |= bool(group.size) and group.count != 0 and not group.is_bus_event
    return Contents(has_frames or (is_empty_log and not has_signals), has_signals)


def read(path: Path, head: bytes, damage: Damage) -> Iterator[Frames]:
    with opened(path, damage) as blocks, ExitStack() as files:
        (start_in_nanoseconds,) = blocks.fields(blocks.header, "<Q")
        start = start_in_nanoseconds // 1000 if start_in_nanoseconds // 1000 < LATEST_TIME else 0
        data_groups = {block: channel_groups(blocks, block) for block in blocks.chain(blocks.header.link(0), "DG")}
        readers = []
        for data_group, groups in data_groups.items():
            if any(_kind_of(blocks, group) for group in groups):
                find_records(blocks, data_group, groups, damage, files)
            for group in groups:
                kind = _kind_of(blocks, group) if group.stream.size else None
                if kind is not None:
                    readers.append(_GroupReader(blocks, group, kind, groups, damage).batches(start))
        yield from _merged(readers)


@contextmanager
def opened(path: Path, damage: Damage) -> Iterator[Blocks]:
    with seekable(path, damage) as plain, plain.open("rb") as file:
        try:
            yield Blocks(file, path)
        except Broken as place:
            raise EdgevsError(
                f"{path} is cut off or damaged at {place}, in the blocks that describe its data. "
                "Copy it from the logger again"
            ) from place


def _kind_of(blocks: Blocks, group: Group) -> str | None:
    names = {name.partition(".")[0] for name in channel_names(blocks, group.block)} if group.size else set()
    return next((kind for kind in _KINDS if kind in names), None)


class _GroupReader:
    def __init__(self, blocks: Blocks, group: Group, kind: str, siblings: list[Group], damage: Damage) -> None:
        self._group, self._flags, self._damage = group, _KINDS[kind], damage
        self._channels = channels = frame_channels(blocks, group.block, kind, group.size)
        self._payloads: Stream | None = None
        has_length = "DataLength" in channels or "DLC" in channels
        has_content = has_length and "ID" in channels and "DataBytes" in channels
        if "time" not in channels or not (self._flags or has_content):
            raise Broken(group.block.address)
        if not self._flags and channels["DataBytes"].type == VARIABLE_LENGTH:
            address = channels["DataBytes"].data
            holder = next((sibling for sibling in siblings if sibling.block.address == address), None)
            self._payloads = holder.stream if holder else stream_at(blocks, address, damage)
        self._next_payload = 0 if blocks.left_to_do & _STALE_OFFSETS else None

    def batches(self, start: int) -> Iterator[Frames]:
        stated = self._group.count
        for first, records in self._group.stream.records(self._group.size):
            if stated is not None and first >= stated:
                return
            with np.errstate(all="ignore"):  # damage can make any number
                frames, is_sound = self._frames(records[: stated and stated - first], first, start)
            if not is_sound.all():
                self._damage.add(f"record {first + np.argmin(is_sound) + 1:,}", int(np.count_nonzero(~is_sound)))
                frames = frames[is_sound]
            if len(frames):
                yield frames

    def _frames(self, records: np.ndarray, first: int, start: int) -> tuple[Frames, np.ndarray]:
        def whole_numbers(name: str) -> np.ndarray:
            if name not in self._channels:
                return np.zeros(len(records), np.int64)
            return self._channels[name].values(records, first).astype(np.int64, copy=False)

        elapsed = np.rint(self._channels["time"].values(records, first) * float(SECOND))
        is_sound = np.abs(elapsed + start) < LATEST_TIME
        ids = whole_numbers("ID")
        is_extended = (whole_numbers("IDE") != 0) | (ids > 0x7FF)
        ids = ids & ID_BITS | is_extended * EXTENDED | self._flags
        bus = whole_numbers("BusChannel")
        is_sound &= (bus >= 0) & (bus < 256)
        if self._flags:
            length, data = np.zeros(len(records), np.int64), np.zeros((len(records), 8), np.uint8)
        else:
            if "DataLength" in self._channels:
                length = whole_numbers("DataLength")
            else:
                length = np.array(FD_LENGTHS)[whole_numbers("DLC") & 15]
            length, data, has_payload = self._data(records, length.clip(0, 64))
            is_sound &= has_payload
        bus = np.where(is_sound, bus, 0).astype(np.uint8)
        buses = tuple(map(str, range(int(bus.max()) + 1)))
        times = start + elapsed.astype(np.int64)
        return Frames(times, bus, ids.astype(np.uint32), length.astype(np.uint8), data, buses), is_sound

    def _data(self, records: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The frames' lengths and bytes, and which frames have theirs."""
        channel, width = self._channels["DataBytes"], 8 if length.max() <= 8 else 64
        if self._payloads is None:
            room = min(channel.bits // 8, width)
            data = np.zeros((len(records), width), np.uint8)
            data[:, :room] = records[:, channel.byte : channel.byte + room]
            return np.minimum(length, room), data, np.ones(len(records), bool)
        offsets = self._offsets(channel, records, length)
        middle = int(np.clip(offsets[len(offsets) // 2], 0, self._payloads.size))
        is_near = (offsets >= 0) & (offsets < self._payloads.size)
        if self._payloads.size > _PAYLOADS_AT_ONCE:
            middle = int(np.median(offsets[is_near])) if is_near.any() else 0
            is_near &= np.abs(offsets - middle) <= _PAYLOADS_AT_ONCE
        offsets = np.where(is_near, offsets, middle)
        lowest = int(offsets.min())
        stretch = self._payloads.read(lowest, int(offsets.max()) + 4 + width)
        entries = rows_at(stretch, offsets - lowest, 4 + width)  # each is a length and the bytes
        stored = entries[:, :4].view("<u4")[:, 0]
        is_whole = offsets + 4 + stored <= self._payloads.size
        # A classic frame may state a length above 8, and some writers store more than was sent.
        fits = (stored <= 64) & (stored >= np.minimum(length, 8))
        return np.minimum(length, stored), np.ascontiguousarray(entries[:, 4:]), is_near & is_whole & fits

    def _offsets(self, channel: Channel, records: np.ndarray, length: np.ndarray) -> np.ndarray:
        if self._next_payload is None:
            return channel.raw(records).astype(np.int64, copy=False)
        ends = self._next_payload + np.cumsum(4 + length)  # they lie in the order of the frames
        self._next_payload = int(ends[-1])
        return ends - (4 + length)


def _merged(groups: list[Iterator[Frames]]) -> Iterator[Frames]:
    """Channel groups, each in its own order, as one stream in the order of time."""
    waiting = {group: frames for group in groups if (frames := next(group, None))}
    while len(waiting) > 1:
        horizon = min(frames.time.max() for frames in waiting.values())
        parts = []
        for group, frames in list(waiting.items()):
            due = int(np.searchsorted(np.maximum.accumulate(frames.time), horizon, "right"))
            parts.append(frames[:due])
            if rest := frames[due:] or next(group, None):
                waiting[group] = rest
            else:
                del waiting[group]
        order = np.argsort(np.concatenate([np.maximum.accumulate(part.time) for part in parts]), kind="stable")
        if merged := Frames.joined(parts):
            yield merged[order]
    for group, frames in waiting.items():
        yield frames
        yield from group
