"""The records of each channel group, whether the file has them sorted or mixed, in one block or many, packed or not."""

import tempfile
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import IO

import numpy as np

from edgevs_runtime.base import compression
from edgevs_runtime.base.errors import require
from edgevs_runtime.base.spool import room_needed
from edgevs_runtime.base.streams import CHUNK, Damage, check_growth
from edgevs_runtime.recordings.logs.gathering import numbers_at
from edgevs_runtime.recordings.logs.mf4.blocks import Block, Blocks, Broken

_MAX_UNPACKED_BLOCK = 1 << 28  # the standard asks for 4 MB at most
_MAX_RECORD = 1 << 24
_PACKED_HEADER = "<2xBxIQQ"  # method, columns if transposed, size unpacked, size packed
_LENGTH_SIZE = 4  # in front of each value of variable length
_STALE_COUNTS, _STALE_LAST_BLOCK = 1, 4  # what an unfinalised file's writer had left to do
_VARIABLE_LENGTH, _BUS_EVENT = 1, 2  # a channel group's flags


class Stream:
    """Bytes that lie in pieces, each of which is fetched when it is needed. A damaged piece gives None."""

    def __init__(self) -> None:
        self.size = 0
        self._starts: list[int] = []
        self._fetchers: list[Callable[[], bytes | None]] = []

    def add(self, size: int, fetch: Callable[[], bytes | None]) -> None:
        self._starts.append(self.size)
        self._fetchers.append(fetch)
        self.size += size

    def add_stretch(self, file: IO[bytes], start: int, stop: int) -> None:
        for place in range(start, stop, CHUNK):
            size = min(CHUNK, stop - place)
            self.add(size, partial(_read, file, place, size))

    def pieces(self) -> Iterator[tuple[int, bytes | None]]:
        return ((start, fetch()) for start, fetch in zip(self._starts, self._fetchers, strict=True))

    def read(self, start: int, stop: int) -> np.ndarray:
        """With zeros for what is damaged or past the end."""
        found = np.zeros(stop - start, np.uint8)
        for index in range(max(bisect_right(self._starts, start) - 1, 0), bisect_right(self._starts, stop)):
            piece = np.frombuffer(self._fetchers[index]() or b"", np.uint8)
            place = self._starts[index] - start
            part = piece[max(-place, 0) : len(found) - place]
            found[max(place, 0) : max(place, 0) + len(part)] = part
        return found

    def records(self, size: int) -> Iterator[tuple[int, np.ndarray]]:
        """The number of a record, and (record, byte) from it on. Damage loses only the records that it touches."""
        rest = b""
        for start, piece in self.pieces():
            if piece is None:
                rest = b""
                continue
            start, block = start - len(rest), rest + piece
            skipped = -start % size
            count = max(len(block) - skipped, 0) // size
            if count:
                yield (start + skipped) // size, np.frombuffer(block, np.uint8, count * size, skipped).reshape(-1, size)
            rest = block[skipped + count * size :]


@dataclass
class Group:
    """A channel group. One of variable length holds the payloads of another."""

    block: Block
    record_id: int
    count: int | None  # None where the logger did not get to write it
    size: int  # of a record; 0 if that varies
    is_bus_event: bool
    stream: Stream = field(default_factory=Stream)


def channel_groups(blocks: Blocks, data_group: Block) -> list[Group]:
    groups = []
    for block in blocks.chain(data_group.link(1), "CG"):
        record_id, count, flags, data_size, validity_size = blocks.fields(block, "<QQH6xII")
        size = 0 if flags & _VARIABLE_LENGTH else max(data_size + validity_size, 1)
        if size > _MAX_RECORD:
            raise Broken(block.address)
        stated_count = None if blocks.left_to_do & _STALE_COUNTS else count
        groups.append(Group(block, record_id, stated_count, size, bool(flags & _BUS_EVENT)))
    return groups


def find_records(blocks: Blocks, data_group: Block, groups: list[Group], damage: Damage, files: ExitStack) -> None:
    """Give each group its stream. Mixed records are first sorted, into files that `files` closes."""
    stream = stream_at(blocks, data_group.link(2), damage, blocks.left_to_do & _STALE_LAST_BLOCK > 0)
    (id_size,) = blocks.fields(data_group, "B")
    if id_size not in (0, 1, 2, 4, 8):
        raise Broken(data_group.address)
    if not id_size:
        groups[0].stream = stream
        return
    sorted_records: dict[int, IO[bytes]] = {}
    with room_needed():
        for index, records in _sorted(stream, groups, id_size, damage):
            if index not in sorted_records:
                sorted_records[index] = files.enter_context(tempfile.SpooledTemporaryFile(2 * CHUNK))  # noqa: SIM115
            sorted_records[index].write(records.data)
    for index, file in sorted_records.items():
        groups[index].stream.add_stretch(file, 0, file.tell())


def stream_at(blocks: Blocks, address: int, damage: Damage, may_be_open: bool = False) -> Stream:
    stream = Stream()
    addresses = _data_blocks(blocks, address, damage)
    for address in addresses:
        try:
            block = blocks.at(address, "DT", "SD", "DZ")
            if block.kind == "DZ":
                stream.add(unpacked_size(blocks, block), partial(_unpacked, blocks, block, damage))
                continue
        except Broken as place:  # its size is lost with it, and so is where the later records begin
            damage.add(f"{place}, from where the data is cut off or damaged")
            break
        is_open = may_be_open and address == addresses[-1]
        end = _end_of_open_block(blocks, block) if is_open else block.end
        if end > blocks.size:
            damage.add(f"byte {blocks.size:,}, where the file is cut off")
        stream.add_stretch(blocks.file, block.body, min(end, blocks.size))
    check_growth(blocks.path, blocks.size, stream.size)
    return stream


def unpacked_size(blocks: Blocks, block: Block) -> int:
    _, _, size, packed_size = blocks.fields(block, _PACKED_HEADER)
    if size > _MAX_UNPACKED_BLOCK or packed_size > block.end - block.body:
        raise Broken(block.address)
    return int(size)


def _data_blocks(blocks: Blocks, address: int, damage: Damage) -> list[int]:
    addresses: list[int] = []
    try:
        if address and (first := blocks.at(address)).kind == "HL":
            address = first.link(0)
        elif address and first.kind != "DL":
            return [address]
        for listing in blocks.chain(address, "DL"):
            addresses += filter(None, listing.links[1:])
    except Broken as place:
        damage.add(f"{place}, from where the data is cut off or damaged")
    return list(dict.fromkeys(addresses))


def _end_of_open_block(blocks: Blocks, block: Block) -> int:
    """A logger writes the length of its last block only when it closes the file."""
    if blocks.read(block.end + -block.end % 8, 2) == b"##":
        return block.end
    return min((address for address in blocks.addresses if address > block.address), default=blocks.size)


def _read(file: IO[bytes], place: int, size: int) -> bytes:
    file.seek(place)
    return file.read(size)


def _unpacked(blocks: Blocks, block: Block, damage: Damage) -> bytes | None:
    method, columns, size, packed_size = blocks.fields(block, _PACKED_HEADER)
    packed = blocks.read(block.body + 24, min(packed_size, _MAX_UNPACKED_BLOCK))
    algorithm, is_transposed = divmod(method, 2)
    content = _decompressed(packed, algorithm, size)
    if content is None or len(content) != size or (is_transposed and not columns):
        damage.add(f"byte {block.address:,}")
        return None
    if not is_transposed:
        return content
    whole = size - size % columns
    return np.frombuffer(content, np.uint8, whole).reshape(columns, whole // columns).T.tobytes() + content[whole:]


def _decompressed(packed: bytes, algorithm: int, size: int) -> bytes | None:
    """Deflate, or since MDF 4.3 zstd or LZ4. It stops soon after `size` bytes."""
    if algorithm == 2:
        lz4 = require("lz4.frame", "train", "reading an MF4 that is packed with LZ4")
        try:
            return bytes(lz4.LZ4FrameDecompressor().decompress(packed, size + 1))
        except RuntimeError:
            return None
    unpack = compression.unpack_zstd if algorithm else partial(compression.inflate, window_bits=15)
    pieces, total = [], 0
    try:
        for piece in unpack(iter([packed])):
            pieces.append(piece)
            total += len(piece)
            if total > size:
                return None
    except compression.BrokenStream:
        return None
    return b"".join(pieces)


def _sorted(stream: Stream, groups: list[Group], id_size: int, damage: Damage) -> Iterator[tuple[int, np.ndarray]]:
    """The index of a group, and some of its records without their ids."""
    sizes = {group.record_id: group.size for group in groups}
    indices = {group.record_id: index for index, group in enumerate(groups)}
    rest, total = b"", 0
    for _, piece in stream.pieces():
        if piece is None:
            damage.remarks.append("nothing after the damaged block can be told apart, so reading stopped there")
            return
        block = rest + piece
        starts, end, is_lost = _record_starts(block, sizes, id_size)
        data = np.frombuffer(block, np.uint8, end)
        record_ids = numbers_at(data, starts, id_size)
        lengths = np.diff(starts, append=end)
        for record_id in np.unique(record_ids).tolist():
            is_wanted = np.repeat(record_ids == record_id, lengths)
            for id_byte in range(id_size):
                is_wanted[starts + id_byte] = False
            yield indices[record_id], data[is_wanted]
        rest, total = block[end:], total + end
        if is_lost:
            break
    if rest.strip(b"\0") and rest.strip(b"\xff"):  # loggers reserve room in either
        damage.add(f"byte {total:,} of the records; the last {stream.size - total:,} bytes could not be read")


def _record_starts(block: bytes, sizes: dict[int, int], id_size: int) -> tuple[np.ndarray, int, bool]:
    """Where whole records start, where the last ends, and whether what follows is no record at all.

    Only its id tells a record's size, so this is the one loop that runs for each record.
    """
    starts, place, is_lost = [], 0, False
    end = len(block)
    while place + id_size < end:
        record_id = block[place] if id_size == 1 else int.from_bytes(block[place : place + id_size], "little")
        size = sizes.get(record_id)
        body = place + id_size
        if size == 0:
            size = _LENGTH_SIZE + int.from_bytes(block[body : body + _LENGTH_SIZE], "little")
        if size is None or body + size > end:
            is_lost = size is None or size > _MAX_RECORD
            break
        starts.append(place)
        place = body + size
    return np.array(starts, np.intp), place, is_lost
