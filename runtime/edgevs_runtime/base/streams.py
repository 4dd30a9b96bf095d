"""A file's bytes and text, whatever its compression and encoding, as far as it can be read."""

import codecs
import hashlib
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from edgevs_runtime.base import archives
from edgevs_runtime.base.archives import on_disk
from edgevs_runtime.base.compression import BrokenStream, compression_of
from edgevs_runtime.base.errors import EdgevsError, counted
from edgevs_runtime.base.in_memory import InMemory
from edgevs_runtime.base.spool import room_needed

CHUNK = 1 << 21
MAX_LINE = 1 << 20
# What a packed file may unpack to. Real logs shrink 4 to 30 times.
ALWAYS_UNPACKED = 250_000_000
MAX_RATIO = 200
MAX_UNPACKED = 100_000_000_000
_MAX_LAYERS = 2
_PACKED_CHUNK = 1 << 16
_SIGNATURE_SIZE = 32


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


def members(path: Path) -> list[Path]:
    """The files in a zip of several; for any other file, itself."""
    if not archives.is_archive(path) or len(archives.directory(path)) < 2:
        return [path]
    check_unpacked_size(path)
    return [path / name for name in archives.directory(path)]


def check_unpacked_size(path: Path) -> None:
    """Refuse a zip, such as a workbook, that says that it unpacks to more than the limit."""
    if archives.is_zip(path):
        stated = sum(member.file_size for member in archives.directory(path).values())
        check_growth(path, path.stat().st_size, stated)


def check_growth(path: Path, packed_size: int, unpacked_size: int) -> None:
    if unpacked_size > (limit := _unpacking_limit(packed_size)):
        raise _past_the_limit(path, limit)


def _unpacking_limit(packed_size: int, files: int = 1) -> int:
    """The files of one archive share what is always allowed."""
    return min(max(ALWAYS_UNPACKED // files, MAX_RATIO * packed_size), MAX_UNPACKED)


def _past_the_limit(path: Path, limit: int) -> EdgevsError:
    return EdgevsError(
        f"{path} unpacks to more than its limit of {limit / 1e6:,.0f} MB. If it really is a recording, unpack it first"
    )


def read_chunks(path: Path, damage: Damage, size: int = CHUNK) -> Iterator[bytes]:
    """The unpacked bytes, in chunks of at least `size` but for the last."""
    try:
        member, holder = archives.find_member(path), on_disk(path)
        with holder.open("rb") as file:
            if member is not None:
                packed_size = min(member.compress_size, holder.stat().st_size)
                limit = _unpacking_limit(packed_size, len(archives.directory(holder)))
                chunks = _guarded(archives.read_member(file, member, path), "zip", path, limit, damage)
            elif compression_of(file.peek(_SIGNATURE_SIZE)):
                limit = _unpacking_limit(holder.stat().st_size)
                chunks = iter(lambda: file.read(_PACKED_CHUNK), b"")
            else:
                yield from iter(lambda: file.read(size), b"")
                return
            yield from _at_least(size, _unwrapped(chunks, path, limit, damage))
    except OSError as error:
        raise _unreadable(path, error) from error


def _unwrapped(chunks: Iterator[bytes], path: Path, limit: int, damage: Damage) -> Iterator[bytes]:
    """Take off one compression after another, as for a gzipped log in a zip."""
    for _ in range(_MAX_LAYERS + 1):
        chunks = _at_least(_SIGNATURE_SIZE, chunks)
        first = next(chunks, b"")
        chunks = chain([first], chunks)
        compression = compression_of(first)
        if compression is None:
            return chunks
        chunks = _guarded(compression.unpack(chunks), compression.name, path, limit, damage)
    raise EdgevsError(f"{path} is compressed more than {_MAX_LAYERS} times over. Unpack it first")


def _guarded(chunks: Iterator[bytes], name: str, path: Path, limit: int, damage: Damage) -> Iterator[bytes]:
    total = 0
    try:
        for chunk in chunks:
            total += len(chunk)
            if total > limit:
                raise _past_the_limit(path, limit)
            yield chunk
    except BrokenStream as problem:
        if not total:
            raise EdgevsError(f"{path}: the {name} stream {problem} at its very start. Copy it again") from problem
        damage.remarks.append(f"the {name} stream {problem} after {total:,} bytes; read all before that")


def _at_least(size: int, chunks: Iterator[bytes]) -> Iterator[bytes]:
    parts, total = [], 0
    for chunk in chunks:
        parts.append(chunk)
        total += len(chunk)
        if total >= size:
            yield b"".join(parts)
            parts, total = [], 0
    if total:
        yield b"".join(parts)


@contextmanager
def seekable(path: Path, damage: Damage) -> Iterator[Path]:
    """The file itself; or if it is packed, an unpacked copy in the temporary folder."""
    if not _is_packed(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="edgevs-") as folder:
        copy = Path(folder, "unpacked")
        with room_needed(), copy.open("wb") as file:
            file.writelines(read_chunks(path, damage))
        yield copy


def _is_packed(path: Path) -> bool:
    try:
        with on_disk(path).open("rb") as file:
            return bool(archives.find_member(path) or compression_of(file.read(_SIGNATURE_SIZE)))
    except OSError as error:
        raise _unreadable(path, error) from error


def _unreadable(path: Path, error: OSError) -> EdgevsError:
    return EdgevsError(f"cannot read {path}: {error.strerror}. Check the path and its permissions")


def head_of(path: Path, size: int = 1 << 16) -> bytes:
    return next(read_chunks(path, Damage(), size), b"")


def fingerprint(path: Path) -> str:
    """Tells a recording from others by its first 256 kB, however it is named or compressed."""
    if isinstance(path, InMemory):
        return path.digest[:32]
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
