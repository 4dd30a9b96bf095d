"""The files that an MF4 carries inside it."""

import hashlib
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PureWindowsPath

from edgevs_runtime.recordings.logs.mf4.blocks import Block, Blocks, Broken

_FIRST_ATTACHMENT, _FILE_NAME = 3, 1  # a link of the header, and one of an attachment
_FIELDS = "<H6x16sQQ"  # flags, MD5, size, size as stored
_EMBEDDED, _COMPRESSED, _HAS_MD5 = 1, 2, 4


@dataclass(frozen=True)
class Attachment:
    name: str  # without its folder
    size: int
    block: Block


def embedded_files(blocks: Blocks) -> Iterator[Attachment]:
    """Others are only paths on the machine that wrote the file, and are never followed."""
    for block in blocks.chain(blocks.header.link(_FIRST_ATTACHMENT), "AT"):
        flags, _, size, _ = blocks.fields(block, _FIELDS)
        if flags & _EMBEDDED:
            yield Attachment(PureWindowsPath(blocks.text(block.link(_FILE_NAME))).name, size, block)


def content_of(blocks: Blocks, attachment: Attachment) -> bytes:
    """It takes no more memory than the attachment's stated size, and its size in the file."""
    block = attachment.block
    flags, md5, size, stored_size = blocks.fields(block, _FIELDS)
    start = block.body + struct.calcsize(_FIELDS)
    stored = content = blocks.read(start, min(stored_size, block.end - start))
    if flags & _COMPRESSED:
        try:
            content = zlib.decompressobj().decompress(stored, size + 1)
        except zlib.error:
            raise Broken(block.address) from None
    # Writers differ in which of the two they take the MD5 of.
    digests = (hashlib.md5(each, usedforsecurity=False).digest() for each in (content, stored))
    if len(content) != size or (flags & _HAS_MD5 and md5 not in digests):
        raise Broken(block.address)
    return content
