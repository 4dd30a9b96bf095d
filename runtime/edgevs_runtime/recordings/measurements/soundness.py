"""What must hold of an MDF's blocks before asammdf, which trusts them, may follow their links."""

import math
import struct
from collections.abc import Iterator
from typing import IO

from edgevs_runtime.base.streams import check_growth
from edgevs_runtime.bus.signals import MAX_SIGNALS
from edgevs_runtime.recordings.logs.mf4.blocks import Block, Blocks, Broken
from edgevs_runtime.recordings.logs.mf4.records import unpacked_size

Patches = dict[int, int]  # 64-bit numbers, by their addresses
_CHAINED = {"DG", "CG", "CN", "FH", "CH", "AT", "EV", "DL", "LD", "SR"}
_MAY_LEAD_TO: dict[str, dict[int, tuple[str, ...]]] = {  # what the links must be on which values depend
    "HD": {0: ("DG",)},
    "DG": {1: ("CG",), 2: ("DT", "DZ", "DL", "HL", "DV", "LD")},
    "CG": {1: ("CN",)},
    "CN": {1: ("CN", "CA"), 2: ("TX",), 4: ("CC",)},
}

_MAY_BE_LOST = {  # data, comments, sources, and the file's history, attachments and events
    "HD": (1, 2, 3, 4, 5),
    "DG": (2, 3),
    "HL": (0,),
    "DL": (0,),
    "CG": (2, 3, 4, 5),
    "CN": (3, 5, 7),
    "CC": (0, 2, 3),
    "SI": (0, 1, 2),
    "FH": (0, 1),
}


def check_version_4(blocks: Blocks) -> Patches:
    """Raises Broken if the description is damaged. Where only data is lost, it gives the patches that drop it."""
    patches = Patches()
    waiting, seen = [blocks.header], {0, blocks.header.address}
    next_of, unpacked = {}, 0
    while waiting:
        block = waiting.pop()
        if block.end > blocks.size:
            patches[block.address + 8] = blocks.size - block.address
        if block.kind == "DZ":
            unpacked += unpacked_size(blocks, block)
        if block.kind == "CA":
            _refuse_huge_array(blocks, block)
        if block.kind in _CHAINED:
            next_of[block.address] = block.link(0)
        for index, address in enumerate(block.links):
            kinds = (block.kind,) if block.kind in _CHAINED and not index else _kinds(block, index)
            if not address or (address in seen and not kinds):
                continue
            try:
                target = blocks.at(address, *kinds)
                if target.kind == "DZ" and target.end > blocks.size:
                    raise Broken(address)
            except Broken:
                if not _may_be_lost(block, index):
                    raise
                patches[block.address + 24 + 8 * index] = 0
                continue
            if address not in seen:
                seen.add(address)
                waiting.append(target)
    _refuse_circles(next_of)
    check_growth(blocks.path, blocks.size, unpacked)
    return patches


def _kinds(block: Block, index: int) -> tuple[str, ...]:
    return _MAY_LEAD_TO.get(block.kind, {}).get(index, ())


def _may_be_lost(block: Block, index: int) -> bool:
    return index in _MAY_BE_LOST.get(block.kind, ())


def _refuse_huge_array(blocks: Blocks, block: Block) -> None:
    """asammdf makes a channel of each element."""
    (dimensions,) = blocks.fields(block, "<2xH")
    if math.prod(blocks.fields(block, f"<16x{dimensions}Q")) > 20 * MAX_SIGNALS:
        raise Broken(block.address)


def _refuse_circles(next_of: dict[int, int]) -> None:
    while next_of:
        address, walked = next(iter(next_of)), set()
        while address in next_of:
            walked.add(address)
            address = next_of.pop(address)
        if address in walked:
            raise Broken(address)


def check_version_3(file: IO[bytes]) -> Patches:
    """Its blocks begin with two letters and a length, and then the links: first to the next of their kind."""
    file.seek(24)
    order = ">" if any(file.read(2)) else "<"
    seen = set()

    def links(address: int, kind: bytes, count: int) -> tuple[int, ...]:
        file.seek(address)
        content = file.read(4 + 4 * count)
        if len(content) < 4 + 4 * count or not content.startswith(kind):
            raise Broken(address)
        return struct.unpack_from(f"{order}{count}I", content, 4)

    def chain(address: int, kind: bytes) -> Iterator[int]:
        """The second link of each."""
        while address:
            if address in seen:
                raise Broken(address)
            seen.add(address)
            address, second = links(address, kind, 2)
            yield second

    for first_group in chain(links(64, b"HD", 1)[0], b"DG"):
        for first_channel in chain(first_group, b"CG"):
            for conversion in filter(None, chain(first_channel, b"CN")):
                links(conversion, b"CC", 0)
    return {}
