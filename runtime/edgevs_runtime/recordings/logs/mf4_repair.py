"""Makes a copy of a cut-off MF4 file whole again, so that asammdf reads what is left of it."""

import mmap
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.streams import Damage

_HEADER_BLOCK, _BLOCK_HEAD = 64, 24
_CUT = "where the file is cut off"


def mend_cut(file: IO[bytes], path: Path, damage: Damage) -> None:
    size = file.tell()
    file.flush()
    with mmap.mmap(file.fileno(), 0) as view:
        blocks = _Blocks(view)
        try:
            if view[8:9] != b"4":
                raise EdgevsError(f"{path} is MDF {view[8:12].decode(errors='replace')}. Convert it to MDF 4")
            was_cut = blocks.drop_what_lies_past_the_end()
            groups = list(blocks.chain(blocks.link(_HEADER_BLOCK, 0)))
            if not groups:
                raise ValueError
            end = size
            if view[:3] == b"UnF":
                end = _last_whole_record(blocks, max(groups, key=lambda group: blocks.link(group, 2)))
            elif was_cut:
                for group in groups:
                    _count_whole_records(blocks, group)
        except (struct.error, ValueError) as error:
            raise EdgevsError(
                f"{path} ends at byte {size:,}, before the blocks that describe its frames. "
                f"Copy it from the logger again"
            ) from error
    if was_cut or end < size:
        damage.add(f"byte {end:,}, {_CUT}")
        file.truncate(end)


class _Blocks:
    def __init__(self, view: mmap.mmap) -> None:
        self.view = view

    def number(self, place: int, code: str = "Q") -> int:
        return int(struct.unpack_from("<" + code, self.view, place)[0])

    def kind(self, block: int) -> bytes:
        return self.view[block + 2 : block + 4] if block else b""

    def end(self, block: int) -> int:
        return block + self.number(block + 8)

    def link(self, block: int, index: int) -> int:
        return self.number(block + _BLOCK_HEAD + 8 * index)

    def body(self, block: int) -> int:
        return block + _BLOCK_HEAD + 8 * self.number(block + 16)

    def chain(self, block: int) -> Iterator[int]:
        seen = set()
        while block and block not in seen:
            seen.add(block)
            yield block
            block = self.link(block, 0)

    def drop_what_lies_past_the_end(self) -> bool:
        size, was_cut = len(self.view), False
        waiting, seen = [_HEADER_BLOCK], {0}
        while waiting:
            block = waiting.pop()
            for place in range(block + _BLOCK_HEAD, self.body(block), 8):
                target = self.number(place)
                if target in seen:
                    continue
                has_head = target + _BLOCK_HEAD <= size and self.view[target : target + 2] == b"##"
                if has_head and self.end(target) <= size:
                    seen.add(target)
                    waiting.append(target)
                    continue
                was_cut = True
                if has_head and self.kind(target) in (b"DT", b"SD"):
                    struct.pack_into("<Q", self.view, target + 8, size - target)
                else:
                    struct.pack_into("<Q", self.view, place, 0)
        return was_cut


def _last_whole_record(blocks: _Blocks, group: int) -> int:
    """In an unfinalised file, the last data block runs to the end; a frame's payload may be a record of its own."""
    size, data = len(blocks.view), blocks.link(group, 2)
    id_size = blocks.number(blocks.body(group), "B")
    if blocks.kind(data) != b"DT":
        return size
    lengths = {}  # by record id; None where each record states its own
    for channels in blocks.chain(blocks.link(group, 1)):
        record_id, _, flags, length, invalid = struct.unpack_from("<QQH6xII", blocks.view, blocks.body(channels))
        lengths[record_id if id_size else 0] = None if flags & 1 else length + invalid
    place = whole = data + _BLOCK_HEAD
    awaits_payload: set[int] = set()
    previous = first = None
    while place + id_size + 4 <= size:
        record_id = int.from_bytes(blocks.view[place : place + id_size], "little")
        if record_id not in lengths:
            return size if blocks.view[place : place + 8].lstrip(b"\0").startswith(b"#") else whole
        length = lengths[record_id]
        first = record_id if first is None else first
        if length is None and previous is not None and lengths[first] is not None:
            awaits_payload.add(previous)
        place += id_size + (max(length, 1) if length is not None else 4 + blocks.number(place + id_size, "I"))
        if place <= size and record_id not in awaits_payload:
            whole = place
        previous = record_id
    return whole


def _count_whole_records(blocks: _Blocks, group: int) -> None:
    """Lower a sorted group's count to the records that are left, along with their payloads."""
    channels, data = blocks.link(group, 1), blocks.link(group, 2)
    if not channels:
        raise ValueError
    count, _, length, invalid = struct.unpack_from("<QH6xII", blocks.view, blocks.body(channels) + 8)
    if blocks.kind(data) in (b"", b"DT"):
        count = min(count, (blocks.end(data) - data - _BLOCK_HEAD) // max(1, length + invalid)) if data else 0
    for outer in blocks.chain(blocks.link(channels, 1)):
        inner = blocks.link(outer, 1)
        for channel in [outer, *blocks.chain(inner if blocks.kind(inner) == b"CN" else 0)]:
            payloads = blocks.link(channel, 5)
            if blocks.number(blocks.body(channel), "B") == 1 and blocks.kind(payloads) in (b"", b"SD"):
                count = min(count, _whole_payloads(blocks, payloads))
    struct.pack_into("<Q", blocks.view, blocks.body(channels) + 8, count)
    if blocks.kind(data) == b"DT":
        struct.pack_into("<Q", blocks.view, data + 8, _BLOCK_HEAD + count * (length + invalid))


def _whole_payloads(blocks: _Blocks, block: int) -> int:
    count, place, end = 0, block + _BLOCK_HEAD, blocks.end(block) if block else 0
    while place + 4 <= end and (after := place + 4 + blocks.number(place, "I")) <= end:
        count, place = count + 1, after
    if block:
        struct.pack_into("<Q", blocks.view, block + 8, place - block)
    return count
