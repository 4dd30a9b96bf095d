"""Compressed streams. Unlike Python's file classes, these give all that lies before a cut or damage."""

import bz2
import importlib
import lzma
import re
import struct
import sys
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

from edgevs_runtime.base.errors import require

Chunks = Iterator[bytes]
FAILS_CHECKSUM = "fails its checksum, so values may be wrong,"
_PIECE = 1 << 16  # the most that one step unpacks, and so the most that an error can cost
_XZ_MEMORY = 1 << 29  # xz -9 needs 65 MB
_MFC_HEADER = struct.Struct(">20xII")  # heatshrink's lookahead in bits, and its window in bytes


class BrokenStream(Exception):
    """Its text completes 'the stream ...'."""


@dataclass(frozen=True)
class Compression:
    name: str
    signature: bytes  # a regular expression
    unpack: Callable[[Chunks], Chunks]


def inflate(chunks: Chunks, window_bits: int = 31) -> Chunks:
    """gzip; or with `window_bits` of -15, the bare stream inside a zip."""
    inflater = zlib.decompressobj(window_bits)
    for chunk in chunks:
        while chunk:
            if inflater.eof:
                if not (chunk := chunk.lstrip(b"\0")):
                    break
                inflater = zlib.decompressobj(window_bits)
            before = inflater.copy()
            try:
                piece = inflater.decompress(chunk, 16 * _PIECE)
            except zlib.error as error:
                yield _inflate_until_error(before, chunk)
                fails_checksum = "data check" in str(error)
                raise BrokenStream(FAILS_CHECKSUM if fails_checksum else "is damaged") from error
            yield piece
            chunk = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
    yield inflater.flush()
    if not inflater.eof:
        raise BrokenStream("is cut off")


def _inflate_until_error(inflater: "zlib._Decompress", chunk: bytes) -> bytes:
    parts = []
    try:
        for start in range(0, len(chunk), 64):
            parts.append(inflater.decompress(chunk[start : start + 64]))
    except zlib.error:
        pass
    return b"".join(parts)


def _decompress(new_decompressor: Callable[[], Any], errors: type[Exception], chunks: Chunks) -> Chunks:
    """For bz2, xz and zstd, whose decompressors work alike. Streams may follow one another."""
    decompressor = new_decompressor()
    for chunk in chunks:
        while chunk or not (decompressor.eof or decompressor.needs_input):
            if decompressor.eof:
                if not (chunk := chunk.lstrip(b"\0")):
                    break
                decompressor = new_decompressor()
            try:
                piece = decompressor.decompress(chunk, _PIECE)
            except errors as error:
                raise BrokenStream("is damaged, so values may be wrong,") from error
            yield piece
            chunk = decompressor.unused_data if decompressor.eof else b""
    if not decompressor.eof:
        raise BrokenStream("is cut off")


def unpack_bz2(chunks: Chunks) -> Chunks:
    return _decompress(bz2.BZ2Decompressor, OSError, chunks)


def unpack_xz(chunks: Chunks) -> Chunks:
    """Also its forerunner, .lzma."""
    return _decompress(partial(lzma.LZMADecompressor, memlimit=_XZ_MEMORY), lzma.LZMAError, chunks)


def unpack_zstd(chunks: Chunks) -> Chunks:
    zstd = importlib.import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
    return _decompress(zstd.ZstdDecompressor, zstd.ZstdError, chunks)


def _unpack_mfc(chunks: Chunks) -> Chunks:
    """A CANedge's compressed file: a header, then a heatshrink stream, which has neither an end mark nor a checksum."""
    heatshrink = require("heatshrink2.core", "train", "reading a compressed CANedge file (MFC)")
    first = next(chunks)
    lookahead_bits, window = _MFC_HEADER.unpack_from(first.ljust(_MFC_HEADER.size, b"\0"))
    if lookahead_bits != 4 or window not in (256, 512, 1024):
        raise BrokenStream("has a damaged header")
    decoder = heatshrink.Encoder(heatshrink.Reader(window_sz2=window.bit_length() - 1, lookahead_sz2=lookahead_bits))
    for chunk in chain([first[_MFC_HEADER.size :]], chunks):
        if chunk:
            yield decoder.fill(chunk)
    yield decoder.finish()


_COMPRESSIONS = (
    Compression("gzip", rb"\x1f\x8b", inflate),
    Compression("bz2", rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)", unpack_bz2),
    Compression("xz", rb"\xfd7zXZ\0", unpack_xz),
    Compression("lzma", rb"\x5d\0\0..\xff{8}", unpack_xz),
    Compression("zstd", rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", unpack_zstd),
    Compression("MFC", rb"Generic File..\x22\x01", _unpack_mfc),
)


def compression_of(head: bytes) -> Compression | None:
    return next((known for known in _COMPRESSIONS if re.match(known.signature, head, re.DOTALL)), None)
