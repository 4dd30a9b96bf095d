"""Readings as CAN frames, and the DBC that describes them."""

import logging
import math
import re
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgevs_runtime.base.atomic import new_file
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.manifest import Manifest, Sensor
from edgevs_runtime.bus.frames import EXTENDED, ID_BITS, Frames, id_text
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.inputs.channels import Channel
from edgevs_runtime.daemon.outputs.sinks import Record
from edgevs_runtime.serving.readings import STATUSES, UNAVAILABLE, Reading

log = logging.getLogger("edgevs")
LISTEN_SECONDS = 1.0  # before the first frame, for another node on our ids
_NO_VALUE, _NO_WIDTH = 0xFFFFFFFF, 0xFFFF
_ZERO = 2_000_000_000  # the raw value of the middle of a sensor's range
_WIDTH_STEPS = 1000  # of the value's, in one of the half-width's
_MARK = 'VERSION "edgevs"'


def crc8(data: bytes) -> int:
    """SAE J1850: polynomial 0x1D, starting from and inverted with 0xFF."""
    crc = 0xFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ 0x1D * (crc >> 7)) & 0xFF
    return crc ^ 0xFF


@dataclass
class _Message:
    frame_id: int
    name: str
    unit: str
    scale: float
    offset: float
    counter: int = 0

    @classmethod
    def of(cls, sensor: Sensor, frame_id: int) -> "_Message":
        width = max(sensor.limits.high - sensor.limits.low, 1e-12)
        scale = 10.0 ** math.floor(math.log10(width) - 6)
        offset = float(f"{(round(sensor.mean / scale, -6) - _ZERO) * scale:.15g}")
        name = re.sub(r"[^A-Za-z0-9_]", "_", sensor.signal.bare_name)[:20]
        return cls(
            frame_id,
            f"VS_{name}_{frame_id & ID_BITS:X}",
            re.sub(r'["\\\x00-\x1f]', "", sensor.signal.unit),
            scale,
            offset,
        )

    def encode(self, reading: Reading) -> bytes:
        raw, width, status = _NO_VALUE, _NO_WIDTH, UNAVAILABLE
        if (
            reading.value is not None
            and reading.high is not None
            and 0 <= (steps := round((reading.value - self.offset) / self.scale)) < _NO_VALUE
        ):
            raw, status = steps, STATUSES.index(reading.status)
            width = min(math.ceil((reading.high - reading.value) / self.scale / _WIDTH_STEPS), _NO_WIDTH)
        body = struct.pack("<IHB", raw, width, status | self.counter << 4)
        self.counter = (self.counter + 1) % 16
        return body + bytes([crc8(body)])


class Publisher:
    """Ids follow the order of the bundle's sensors, and stay as they are for as long as the daemon runs."""

    def __init__(self, settings: config.Publish, manifest: Manifest, channels: Sequence[Channel]) -> None:
        named = [channel for channel in channels if settings.channel in (None, channel.name)]
        if not named:
            raise EdgevsError(
                f"publish.channel is '{settings.channel}', which is not among the channels. Name one of those"
            )
        self.channel, self.stopped = named[0], False
        extended = settings.extended or settings.first_id > 0x7FF
        if settings.first_id + len(manifest.sensors) - 1 > (ID_BITS if extended else 0x7FF):
            raise EdgevsError(f"{len(manifest.sensors)} ids from 0x{settings.first_id:X} pass the last id. Start lower")
        first = settings.first_id | EXTENDED * extended
        self._messages = {
            name: _Message.of(s, first + index) for index, (name, s) in enumerate(manifest.sensors.items())
        }
        self.ids = [message.frame_id for message in self._messages.values()]
        self.check_ids(manifest)
        self._write_dbc(Path(settings.dbc))
        self._listening_until = math.inf

    def check_ids(self, manifest: Manifest) -> None:
        if taken := sorted(set(self.ids) & set(manifest.vehicle_ids)):
            raise EdgevsError(
                f"will not publish on 0x{id_text(taken[0])}: the vehicle's database or logs use it. Choose free ids"
            )

    def observe(self, frames: Frames | None) -> None:
        """Takes each read of the channel. Our own frames do not come back on it."""
        if not self.channel.is_up:
            self._listening_until = math.inf
        elif self._listening_until == math.inf:
            self._listening_until = time.monotonic() + LISTEN_SECONDS
        if (
            frames
            and not self.stopped
            and len(ours := np.flatnonzero((frames.id >= self.ids[0]) & (frames.id <= self.ids[-1])))
        ):
            self.stopped = True
            log.error(
                "another node sends 0x%s on %s, so publishing has stopped. Choose free ids and restart",
                id_text(int(frames.id[ours[0]])),
                self.channel.name,
            )

    def __call__(self, records: Sequence[Record]) -> None:
        for record in records:
            may_send = not self.stopped and time.monotonic() >= self._listening_until
            if may_send and isinstance(record, Reading) and (message := self._messages.get(record.sensor)):
                self.channel.send(message.frame_id, message.encode(record))

    def _write_dbc(self, path: Path) -> None:
        if path.is_file() and not path.read_bytes().startswith(_MARK.encode()):
            raise EdgevsError(
                f"{path} was not written by edgevs, so it is left alone. "
                f"Name another file for the published frames' DBC"
            )
        layouts, comments, tables = [f"{_MARK}\n\nNS_ :\n\nBS_:\n\nBU_: edgevs\n"], [], []
        statuses = " ".join(f'{index} "{status}"' for index, status in enumerate(STATUSES))
        for sensor, m in self._messages.items():
            step = float(f"{m.scale * _WIDTH_STEPS:.3g}")
            layouts.append(
                f"BO_ {m.frame_id} {m.name}: 8 edgevs\n"
                f" SG_ Value : 0|32@1+ ({m.scale!r},{m.offset!r}) [{m.offset!r}|{m.offset + m.scale * _NO_VALUE!r}] "
                f'"{m.unit}" Vector__XXX\n'
                f' SG_ HalfWidth : 32|16@1+ ({step!r},0) [0|{step * _NO_WIDTH!r}] "{m.unit}" Vector__XXX\n'
                ' SG_ Status : 48|4@1+ (1,0) [0|4] "" Vector__XXX\n'
                ' SG_ Counter : 52|4@1+ (1,0) [0|15] "" Vector__XXX\n'
                ' SG_ Checksum : 56|8@1+ (1,0) [0|255] "" Vector__XXX\n'
            )
            text = re.sub(r'["\\\x00-\x1f]', "_", sensor)
            comments.append(f'CM_ BO_ {m.frame_id} "Estimate of {text}. Checksum: CRC-8 SAE J1850 of bytes 0 to 6.";')
            tables += [
                f'VAL_ {m.frame_id} Value {_NO_VALUE} "SNA" ;',
                f'VAL_ {m.frame_id} HalfWidth {_NO_WIDTH} "SNA" ;',
                f"VAL_ {m.frame_id} Status {statuses} ;",
            ]
        with new_file(path) as scratch:
            scratch.write_text("\n".join([*layouts, *comments, *tables, ""]), "cp1252", "replace")
