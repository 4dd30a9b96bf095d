"""Zip archives, as folders: `logs.zip/day1/a.log` is a path. Nothing is ever written under a member's name."""

import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from edgevs_runtime.base import compression
from edgevs_runtime.base.compression import FAILS_CHECKSUM, BrokenStream, Chunks
from edgevs_runtime.base.errors import EdgevsError, first_line, listed

MAX_MEMBERS = 100_000
_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")  # a first member, or the end of an empty archive
_MEMBER_HEADER = struct.Struct("<4s22xHH")  # signature, lengths of the name and of the extra field
_ENCRYPTED = 1
_MARKS_OF_A_DOCUMENT = {"[Content_Types].xml", "mimetype"}  # xlsx and ods are zips, but each is one table
_LEFT_BY_DESKTOPS = re.compile(r"(?i)\..*|__MACOSX|Thumbs\.db|desktop\.ini")


def on_disk(path: Path) -> Path:
    """The archive that holds `path`, or else `path` itself."""
    if path.exists():
        return path
    holder = next((parent for parent in path.parents if parent.exists()), path)
    return holder if is_zip(holder) else path


def is_zip(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(4) in _SIGNATURES
    except OSError:
        return False  # whoever reads it will say why that fails


def directory(archive: Path) -> dict[str, zipfile.ZipInfo]:
    """The files in a zip, by their paths inside it."""
    stat = archive.stat()
    return _directory(archive, (stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))


@lru_cache(maxsize=4)
def _directory(archive: Path, _version: tuple[int, ...]) -> dict[str, zipfile.ZipInfo]:
    try:
        with zipfile.ZipFile(archive) as opened:
            entries = opened.infolist()
    except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError, struct.error) as error:
        raise EdgevsError(
            f"{archive} is a zip archive or a workbook that is cut off or damaged ({first_line(error)}). "
            "Copy it again, or mend it with zip -FF"
        ) from error
    if len(entries) > MAX_MEMBERS:
        raise EdgevsError(f"{archive} holds more than the limit of {MAX_MEMBERS:,} files. Unpack those that you need")
    files: dict[str, zipfile.ZipInfo] = {}
    for number, entry in enumerate(entries):
        printable = "".join(letter if letter.isprintable() else "_" for letter in entry.filename)
        parts = [part for part in re.split(r"[/\\]", printable) if part not in ("", ".", "..")]
        is_folder = printable.endswith(("/", "\\"))
        if parts and not is_folder and not any(map(_LEFT_BY_DESKTOPS.fullmatch, parts)):
            name = "/".join(parts)
            files[f"{name} ({number})" if name in files else name] = entry
    return files


def is_archive(path: Path) -> bool:
    return is_zip(path) and not _MARKS_OF_A_DOCUMENT & directory(path).keys()


def find_member(path: Path) -> zipfile.ZipInfo | None:
    """The member that `path` names, or the only one of the archive that it names. None for any other file."""
    archive = on_disk(path)
    if not is_archive(archive):
        return None
    files = directory(archive)
    if not files:
        raise EdgevsError(f"{archive} is an archive with no files in it. Pack the logs again")
    name = next(iter(files)) if path == archive and len(files) == 1 else path.relative_to(archive).as_posix()
    if name not in files:
        raise EdgevsError(
            f"{path} is not one file of the archive, which holds {listed(list(files))}. "
            f"Name one, as {archive / next(iter(files))}"
        )
    return files[name]


def read_member(file: BinaryIO, member: zipfile.ZipInfo, path: Path) -> Chunks:
    """zipfile's own reader drops what lies before damage, and unpacks bz2 and LZMA with no bound on memory."""
    if member.flag_bits & _ENCRYPTED:
        raise EdgevsError(f"{path} is locked with a password. Unpack it first")
    if member.compress_type not in _METHODS:
        raise EdgevsError(f"{path} is packed by zip method {member.compress_type}. Unpack it first, with unzip or 7z")
    checksum = 0
    for chunk in _METHODS[member.compress_type](_packed_bytes(file, member)):
        checksum = zlib.crc32(chunk, checksum)
        yield chunk
    if checksum != member.CRC:
        raise BrokenStream(FAILS_CHECKSUM)


def _packed_bytes(file: BinaryIO, member: zipfile.ZipInfo) -> Iterator[bytes]:
    file.seek(min(max(member.header_offset, 0), 1 << 40))
    header = file.read(_MEMBER_HEADER.size).ljust(_MEMBER_HEADER.size)
    signature, name_length, extra_length = _MEMBER_HEADER.unpack(header)
    if signature != _SIGNATURES[0]:
        raise BrokenStream("is damaged")
    file.read(name_length + extra_length)
    left = member.compress_size
    while chunk := file.read(min(left, 1 << 16)):
        left -= len(chunk)
        yield chunk


def _unpack_lzma(chunks: Chunks) -> Chunks:
    """A zip has a version and five bytes of settings in front, where a .lzma file has those five and a size."""
    first, unknown_size = next(chunks, b""), b"\xff" * 8
    return compression.unpack_xz(chain([first[4:9] + unknown_size + first[9:]], chunks))


_METHODS: dict[int, Callable[[Chunks], Chunks]] = {
    zipfile.ZIP_STORED: iter,
    zipfile.ZIP_DEFLATED: partial(compression.inflate, window_bits=-15),
    zipfile.ZIP_BZIP2: compression.unpack_bz2,
    zipfile.ZIP_LZMA: _unpack_lzma,
    93: compression.unpack_zstd,
    95: compression.unpack_xz,
}
