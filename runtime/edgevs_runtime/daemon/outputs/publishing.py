"""Sending readings on the bus, without crowding out anyone: neither other nodes, nor one of our own sensors."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.bundle.manifest import Manifest
from edgevs_runtime.bus.frames import EXTENDED, ID_BITS, SECOND, Frames, id_text
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.faults import Fault
from edgevs_runtime.daemon.inputs.channels import Channel
from edgevs_runtime.daemon.outputs.messages import Message, write_dbc
from edgevs_runtime.daemon.outputs.sinks import Record
from edgevs_runtime.serving.readings import Reading

log = logging.getLogger("edgevs")
LISTEN_SECONDS = 1.0  # before the first frame, for another node on our ids
STALE_SECONDS = 1.0  # a frame has no time in it, so a reading that has waited this long is not sent
_GAP = 0.001  # seconds between frames: about what one takes at 125 kbit/s
_LONGEST_RETRY = 0.016
_LAST_STANDARD_ID = 0x7FF


class _Waiting(NamedTuple):
    reading: Reading
    since: float


class Publisher:
    """A device queues only 10 frames and refuses the next, so frames are spaced out, and a refused one is tried again.

    Each sensor has at most one reading waiting, its newest, and the sensor whose last frame is the longest ago goes
    first. So on a bus that is too full, all slow down alike. Ids follow the order of the bundle's sensors, and stay
    as they are for as long as the daemon runs.
    """

    name = "can"

    def __init__(self, settings: config.Publish, manifest: Manifest, channels: Sequence[Channel]) -> None:
        self.channel = _chosen_channel(settings, channels)
        self.ids = _frame_ids(settings, len(manifest.sensors))
        self.check_ids(manifest)
        self._messages = {
            name: Message.of(sensor, frame_id)
            for (name, sensor), frame_id in zip(manifest.sensors.items(), self.ids, strict=True)
        }
        write_dbc(Path(settings.dbc), self._messages)
        self.lost = 0
        self._gap = min(_GAP, manifest.period_us / SECOND / 2 / len(self.ids))  # all fit into half a period
        self._line: dict[str, _Waiting] = {}  # by sensor
        self._last_sent = dict.fromkeys(self._messages, -math.inf)
        self._sending: _Waiting | None = None
        self._sent = Counter[str]()
        self._changed = threading.Condition()
        self._listening_until: float | None = None  # None while the channel is down
        self._has_yielded = self._closing = False
        self._refusal = ""
        self._losing = Fault()
        self._thread = threading.Thread(target=self._send_in_turn, name="edgevs publish", daemon=True)
        self._thread.start()

    @property
    def is_working(self) -> bool:
        return self.channel.is_up and not self._has_yielded and not self._refusal

    def check_ids(self, manifest: Manifest) -> None:
        if taken := sorted(set(self.ids) & set(manifest.vehicle_ids)):
            raise EdgevsError(
                f"will not publish on 0x{id_text(taken[0])}: the vehicle's database or logs use it. Choose free ids"
            )

    def observe(self, frames: Frames | None) -> None:
        """Takes each read of the channel. Our own frames do not come back on it."""
        if not self.channel.is_up:
            self._listening_until = None
        elif self._listening_until is None:
            self._listening_until = time.monotonic() + LISTEN_SECONDS
        if not frames or self._has_yielded:
            return
        contested = frames.id[(frames.id >= self.ids[0]) & (frames.id <= self.ids[-1])]
        if len(contested):
            self._has_yielded = True
            log.error(
                "another node sends 0x%s on %s, so publishing has stopped. Choose free ids and restart",
                id_text(int(contested[0])),
                self.channel.name,
            )

    def put(self, records: Sequence[Record]) -> None:
        readings = [r for r in records if isinstance(r, Reading) and r.sensor in self._messages]
        now = time.monotonic()
        with self._changed:
            if self._has_yielded or self._listening_until is None:
                self.lost += len(readings)
            elif now >= self._listening_until:
                for reading in readings:
                    replaced = self._line.get(reading.sensor)
                    if replaced is not None and replaced is not self._sending:
                        self._lose_one()
                    self._line[reading.sensor] = _Waiting(reading, now)
                self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(2 * STALE_SECONDS)

    def _send_in_turn(self) -> None:
        retry = _GAP
        while waiting := self._next():
            is_sent = self._send(waiting.reading)
            self._settle(waiting, is_sent)
            time.sleep(self._gap if is_sent else retry)
            retry = _GAP if is_sent else min(2 * retry, _LONGEST_RETRY)

    def _next(self) -> _Waiting | None:
        """The reading whose turn it is. None once it is closed and the line is empty."""
        with self._changed:
            while True:
                self._changed.wait_for(lambda: self._line or self._closing)
                if not self._line:
                    return None
                sensor = min(self._line, key=self._last_sent.__getitem__)
                waiting, now = self._line[sensor], time.monotonic()
                may_send = not self._has_yielded and now >= (self._listening_until or math.inf)
                if may_send and now - waiting.since < STALE_SECONDS:
                    self._sending = waiting
                    return waiting
                del self._line[sensor]
                self._lose_one()

    def _send(self, reading: Reading) -> bool:
        message = self._messages[reading.sensor]
        try:
            self.channel.send(message.frame_id, message.encode(reading, self._sent[reading.sensor]))
        except Exception as error:  # each driver has its own word for a full queue
            self._refusal = first_line(error)
            return False
        self._refusal = ""
        self._sent[reading.sensor] += 1
        self._last_sent[reading.sensor] = time.monotonic()
        return True

    def _settle(self, waiting: _Waiting, is_sent: bool) -> None:
        sensor = waiting.reading.sensor
        with self._changed:
            self._sending = None
            was_replaced = self._line[sensor] is not waiting
            if is_sent and not was_replaced:
                del self._line[sensor]
            elif was_replaced and not is_sent:
                self._lose_one()

    def _lose_one(self) -> None:
        self.lost += 1
        if self.channel.is_up and not self._has_yielded:  # those two have been logged
            self._losing.happen(
                f"{self.channel.name} does not take all published frames ({self._refusal or 'they come too fast'}). "
                "Check that another node acknowledges them, or request lower rates"
            )


def _chosen_channel(settings: config.Publish, channels: Sequence[Channel]) -> Channel:
    for channel in channels:
        if settings.channel in (None, channel.name):
            return channel
    raise EdgevsError(f"publish.channel is '{settings.channel}', which is not among the channels. Name one of those")


def _frame_ids(settings: config.Publish, count: int) -> list[int]:
    is_extended = settings.extended or settings.first_id > _LAST_STANDARD_ID
    if settings.first_id + count - 1 > (ID_BITS if is_extended else _LAST_STANDARD_ID):
        raise EdgevsError(f"{count} ids from 0x{settings.first_id:X} pass the last id. Start lower")
    first = settings.first_id | EXTENDED if is_extended else settings.first_id
    return list(range(first, first + count))
