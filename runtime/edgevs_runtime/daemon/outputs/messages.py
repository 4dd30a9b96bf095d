"""A reading as a CAN frame, and the DBC that describes such frames. docs/daemon.md has the layout."""

import math
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from edgevs_runtime.base.atomic import new_file
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.manifest import Sensor
from edgevs_runtime.bus.frames import ID_BITS
from edgevs_runtime.serving.readings import STATUSES, Reading

_NO_VALUE, _NO_WIDTH = 0xFFFFFFFF, 0xFFFF
_ZERO = 2_000_000_000  # the raw value of the middle of a sensor's range
_WIDTH_STEPS = 1000  # of the value's, in one of the half-width's
_MARK = 'VERSION "edgevs"'
_NOT_IN_A_STRING = re.compile(r'["\\\x00-\x1f]')


def crc8(data: bytes) -> int:
    """SAE J1850: polynomial 0x1D, starting from and inverted with 0xFF."""
    crc = 0xFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1) ^ 0x11D if crc & 0x80 else crc << 1
    return crc ^ 0xFF


@dataclass(frozen=True)
class Message:
    frame_id: int
    name: str
    unit: str
    scale: float
    offset: float

    @classmethod
    def of(cls, sensor: Sensor, frame_id: int) -> "Message":
        span = max(sensor.limits.high - sensor.limits.low, 1e-12)
        scale = 10.0 ** math.floor(math.log10(span) - 6)
        middle = round(sensor.mean / scale, -6)
        offset = float(f"{(middle - _ZERO) * scale:.15g}")
        name = re.sub(r"[^A-Za-z0-9_]", "_", sensor.signal.bare_name)[:20]
        unit = _NOT_IN_A_STRING.sub("", sensor.signal.unit)
        return cls(frame_id, f"VS_{name}_{frame_id & ID_BITS:X}", unit, scale, offset)

    def encode(self, reading: Reading, counter: int) -> bytes:
        raw, width, status = self._fields(reading)
        body = struct.pack("<IHB", raw, width, status | (counter % 16) << 4)
        return body + bytes([crc8(body)])

    def _fields(self, reading: Reading) -> tuple[int, int, int]:
        unavailable = _NO_VALUE, _NO_WIDTH, STATUSES.index("unavailable")
        if reading.value is None or reading.low is None or reading.high is None:
            return unavailable
        raw = round((reading.value - self.offset) / self.scale)
        if not 0 <= raw < _NO_VALUE:
            return unavailable
        wider_side = max(reading.high - reading.value, reading.value - reading.low)  # bounds may have cut the other
        width = math.ceil(wider_side / self.scale / _WIDTH_STEPS)
        return raw, min(width, _NO_WIDTH), STATUSES.index(reading.status)

    def layout(self) -> str:
        step = float(f"{self.scale * _WIDTH_STEPS:.3g}")
        highest = self.offset + self.scale * _NO_VALUE
        signals = [
            f'Value : 0|32@1+ ({self.scale!r},{self.offset!r}) [{self.offset!r}|{highest!r}] "{self.unit}"',
            f'HalfWidth : 32|16@1+ ({step!r},0) [0|{step * _NO_WIDTH!r}] "{self.unit}"',
            'Status : 48|4@1+ (1,0) [0|4] ""',
            'Counter : 52|4@1+ (1,0) [0|15] ""',
            'Checksum : 56|8@1+ (1,0) [0|255] ""',
        ]
        return f"BO_ {self.frame_id} {self.name}: 8 edgevs\n" + "".join(f" SG_ {s} Vector__XXX\n" for s in signals)


def write_dbc(path: Path, messages: Mapping[str, Message]) -> None:
    """`messages` are by sensor."""
    if path.is_file() and not path.read_bytes().startswith(_MARK.encode()):
        raise EdgevsError(
            f"{path} was not written by edgevs, so it is left alone. Name another file for the published frames' DBC"
        )
    head = f"{_MARK}\n\nNS_ :\n\nBS_:\n\nBU_: edgevs\n"
    statuses = " ".join(f'{index} "{status}"' for index, status in enumerate(STATUSES))
    layouts, comments, tables = [], [], []
    for sensor, message in messages.items():
        about = f"Estimate of {_NOT_IN_A_STRING.sub('_', sensor)}. Checksum: CRC-8 SAE J1850 of bytes 0 to 6."
        layouts.append(message.layout())
        comments.append(f'CM_ BO_ {message.frame_id} "{about}";')
        tables += [
            f'VAL_ {message.frame_id} Value {_NO_VALUE} "SNA" ;',
            f'VAL_ {message.frame_id} HalfWidth {_NO_WIDTH} "SNA" ;',
            f"VAL_ {message.frame_id} Status {statuses} ;",
        ]
    with new_file(path) as scratch:
        scratch.write_text("\n".join([head, *layouts, *comments, *tables, ""]), "cp1252", "replace")
