"""The blocks that an MDF 4 file is made of: each has a kind, links to others, and a body."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

_HEAD = struct.Struct("<2s2s4xQQ")  # "##", kind, length, number of links
_HEADER_ADDRESS = 64
_UNFINISHED_FLAGS = 60  # where the file says what its writer had left to do
_MAX_DESCRIPTION = 1 << 26  # of any block but those of data
_DATA_KINDS = ("DT", "SD", "DZ", "DV")


class Broken(Exception):
    def __init__(self, address: int) -> None:
        super().__init__(f"byte {address:,}")


class Block(NamedTuple):
    kind: str
    address: int
    links: tuple[int, ...]
    body: int  # its address
    end: int

    def link(self, index: int) -> int:
        return self.links[index] if index < len(self.links) else 0


class Blocks:
    def __init__(self, file: IO[bytes], path: Path) -> None:
        self.file, self.path = file, path
        self.size = file.seek(0, os.SEEK_END)
        self.addresses: set[int] = set()  # of all blocks met so far
        self.header = self.at(_HEADER_ADDRESS, "HD")
        is_unfinished = self.read(0, 3) == b"UnF"
        self.left_to_do = self.read(_UNFINISHED_FLAGS, 1)[0] if is_unfinished else 0

    def read(self, address: int, size: int) -> bytes:
        self.file.seek(min(address, self.size))
        return self.file.read(size)

    def at(self, address: int, *kinds: str) -> Block:
        """Only a block of data may reach past the end of the file."""
        mark, letters, length, link_count = _HEAD.unpack(self.read(address, _HEAD.size).ljust(_HEAD.size, b"\xff"))
        kind = letters.decode("latin-1")
        body, end = address + _HEAD.size + 8 * link_count, address + length
        if mark != b"##" or (kinds and kind not in kinds) or body > min(end, self.size, address + _MAX_DESCRIPTION):
            raise Broken(address)
        if kind not in _DATA_KINDS and end > self.size:
            raise Broken(address)
        self.addresses.add(address)
        return Block(kind, address, struct.unpack(f"<{link_count}Q", self.file.read(8 * link_count)), body, end)

    def fields(self, block: Block, layout: str) -> tuple[Any, ...]:
        """The start of its body, unpacked."""
        size = struct.calcsize(layout)
        if block.body + size > min(block.end, self.size):
            raise Broken(block.address)
        return struct.unpack(layout, self.read(block.body, size))

    def chain(self, address: int, kind: str) -> Iterator[Block]:
        """The first link of most blocks leads to the next of their kind."""
        seen = set()
        while address:
            if address in seen:
                raise Broken(address)
            seen.add(address)
            block = self.at(address, kind)
            yield block
            address = block.link(0)

    def text(self, address: int) -> str:
        if not address:
            return ""
        block = self.at(address, "TX", "MD")
        return self.read(block.body, min(block.end - block.body, 1024)).partition(b"\0")[0].decode(errors="replace")
