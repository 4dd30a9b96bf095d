"""A file's bytes and text, whatever its compression and encoding, as far as it can be read."""

import codecs
import hashlib
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from edgevs_runtime.base.errors import EdgevsError, counted

CHUNK = 1 << 21
MAX_LINE = 1 << 20
_GZIP = b"\x1f\x8b"


@dataclass
class Damage:
    """What a reader had to skip."""

    count: int = 0
    first: str = ""
    remarks: list[str] = field(default_factory=list)

    def add(self, place: str, count: int = 1) -> None:
        self.count += count
        self.first = self.first or place

    def lines(self, noun: str) -> list[str]:
        skipped = [f"skipped {counted(self.count, noun)}, the first at {self.first}"] if self.count else []
        return skipped + self.remarks


def read_chunks(path: Path, damage: Damage, size: int = CHUNK) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            compressed = file.peek(2)[:2] == _GZIP
            chunks = iter(lambda: file.read(1 << 16 if compressed else size), b"")
            yield from _gunzip(chunks, damage, size) if compressed else chunks
    except OSError as error:
        raise EdgevsError(f"cannot read {path}: {error.strerror}. Check the path and its permissions") from error


def _gunzip(chunks: Iterator[bytes], damage: Damage, size: int) -> Iterator[bytes]:
    """Unlike the gzip module, this gives all that lies before a cut."""
    inflater, ready, total = zlib.decompressobj(31), bytearray(), 0
    try:
        for chunk in chunks:
            while chunk:
                if inflater.eof:
                    if not (chunk := chunk.lstrip(b"\0")):
                        break
                    inflater = zlib.decompressobj(31)
                before = inflater.copy()
                ready += inflater.decompress(chunk, size)
                chunk = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
                if len(ready) >= size:
                    total += len(ready)
                    yield bytes(ready)
                    ready.clear()
        ready += inflater.flush()
        problem = "" if inflater.eof else "is cut off"
    except zlib.error as error:
        ready += _inflate_until_error(before, chunk)
        problem = "fails its checksum, so values may be wrong," if "data check" in str(error) else "is damaged"
    if problem:
        damage.remarks.append(f"the gzip stream {problem} after {total + len(ready):,} bytes; read all before that")
    if ready:
        yield bytes(ready)


def _inflate_until_error(inflater: "zlib._Decompress", chunk: bytes) -> bytes:
    parts = []
    try:
        for start in range(0, len(chunk), 64):
            parts.append(inflater.decompress(chunk[start : start + 64]))
    except zlib.error:
        pass
    return b"".join(parts)


def head_of(path: Path, size: int = 1 << 16) -> bytes:
    return next(read_chunks(path, Damage(), size), b"")


def fingerprint(path: Path) -> str:
    """Tells a recording from others by its first 256 kB, however it is named or compressed."""
    return hashlib.sha256(head_of(path, 1 << 18)[: 1 << 18]).hexdigest()[:32]


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by the zero bytes."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = head[0:400:2], head[1:400:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and letters.count(0) < 0.1 * len(letters):
            return encoding
    return None


def decode_text(raw: bytes) -> str:
    """Text in any usual encoding. A wrong guess among legacy code pages can garble a label, never a number."""
    if encoding := wide_encoding(raw):
        return raw.decode(encoding, "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        pass
    # Western text has its accented letters singly or in pairs; other scripts come in longer runs.
    if re.search(rb"[\x80-\xff]{4}", raw):
        # A few words are too little to guess by, but the commonest Chinese characters have a range of their own.
        if re.fullmatch(rb"(?:[\xa1-\xa6\xb0-\xd7][\xa1-\xfe])+", b"".join(re.findall(rb"[\x80-\xff]+", raw)[:500])):
            return raw.decode("gb18030", "replace")
        from charset_normalizer import from_bytes

        sample = b"\n".join(re.findall(rb"[^\n\"]*[\x80-\xff][^\n\"]*", raw)[:500])
        guess = from_bytes(sample, cp_isolation=["gb18030", "cp932", "cp949", "big5", "cp1251"]).best()
        return raw.decode(guess.encoding if guess else "gb18030", "replace")
    return raw.decode("cp1252", "replace")


def read_lines(path: Path, damage: Damage, size: int = CHUNK) -> Iterator[bytes]:
    """Blocks of whole lines that end in LF, in an ASCII-compatible encoding. Only the last may lack its LF."""
    chunks = read_chunks(path, damage, size)
    first = next(chunks, b"")
    if encoding := wide_encoding(first):
        chunks = (text.encode() for text in codecs.iterdecode(chain([first], chunks), encoding, "replace"))
    else:
        chunks = chain([first.removeprefix(codecs.BOM_UTF8)], chunks)
    rest = b""
    for chunk in chunks:
        block = rest + (chunk.replace(b"\0", b"") if b"\0" in chunk else chunk)  # a power cut leaves runs of zeros
        held = b"\r" if block.endswith(b"\r") else b""
        if b"\r" in block:
            block = block.removesuffix(held).replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = block.rfind(b"\n") + 1
        rest = block[end:] + held
        if len(rest) > MAX_LINE:
            raise EdgevsError(f"{path} has a line longer than the limit of {MAX_LINE:,} bytes. Is it a log or a table?")
        if end:
            yield block[:end]
    if rest := rest.rstrip(b"\x1a"):
        yield rest.replace(b"\r", b"\n")
