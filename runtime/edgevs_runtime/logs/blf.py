"""Vector's BLF, through python-can."""

import io
import struct
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, cast

from edgevs_runtime.errors import first_line
from edgevs_runtime.frames import Frame, Frames, batched
from edgevs_runtime.python_can import import_can
from edgevs_runtime.streams import Damage, read_chunks

NAME = "Vector BLF"
_CONTAINER = struct.Struct("<4sHHII H6xI4x")  # signature, header size, version, size, type; compression, size inflated
_LOG_CONTAINER, _ZLIB = 10, 2


def recognises(head: bytes) -> bool:
    return head.startswith(b"LOGG")


def read(path: Path, head: bytes, damage: Damage) -> Iterator[Frames]:
    return batched(_frames(path, damage))


def _frames(path: Path, damage: Damage) -> Iterator[Frame]:
    count = 0
    with tempfile.TemporaryFile() as file:
        file.writelines(read_chunks(path, damage))
        try:
            _mend_cut(file, damage)
            file.seek(0)
            for message in import_can().BLFReader(cast(Any, file)):
                count += 1
                yield Frame.of(message, str(message.channel + 1))  # as Vector's tools number them
        except Exception as error:  # the reader raises whatever the damage happens to trip
            damage.add(f"frame {count + 1} ({first_line(error)}); nothing after it could be read")


def _mend_cut(file: IO[bytes], damage: Damage) -> None:
    """Rewrite a last container that is cut off, so that the frames in its first part are kept."""
    size = file.seek(0, io.SEEK_END)
    file.seek(4)
    (place,) = struct.unpack("<I", file.read(4))
    while place + _CONTAINER.size <= size:
        file.seek(place)
        signature, header, version, length, kind, compression, _ = _CONTAINER.unpack(file.read(_CONTAINER.size))
        if signature != b"LOBJ" or length < _CONTAINER.size:
            return
        if place + length > size and kind == _LOG_CONTAINER:
            body = zlib.decompressobj().decompress(file.read()) if compression == _ZLIB else file.read()
            file.truncate(file.seek(place))
            file.write(_CONTAINER.pack(signature, header, version, _CONTAINER.size + len(body), kind, 0, len(body)))
            file.write(body)
            damage.add(f"byte {size:,}, where the file is cut off")
            return
        place += length + length % 4
