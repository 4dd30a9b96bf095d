"""A CAN channel that comes back by itself."""

import errno
import logging
import time
from collections.abc import Iterable
from concurrent.futures import Future

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.bus.frames import ERROR, Frames
from edgevs_runtime.bus.python_can import import_can
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.background import Worker
from edgevs_runtime.daemon.faults import Fault
from edgevs_runtime.daemon.inputs.links import Link, SocketLink, ThreadLink, Wanted, kernel_filters

RETRY_SECONDS = 1.0
_ERROR = np.uint32(ERROR)
_BUS_OFF = 0x40  # CAN_ERR_BUSOFF, in an error frame's id
_NO_SOCKETCAN = (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT)


class Channel:
    """Opening and closing an adapter can take seconds, so after the start a worker does both."""

    def __init__(self, settings: config.Channel) -> None:
        self.name, self._settings = settings.name, settings
        self.frames = self.error_frames = 0
        self.wanted: Wanted = []
        self._earlier_drops = self._logged_drops = 0
        self._link: Link | None = None
        self._worker: Worker | None = None
        self._opening: Future[Link] | None = None
        self._retry_at = 0.0
        self._lost, self._bus_off, self._errors, self._dropping = Fault(), Fault(), Fault(), Fault()

    @property
    def is_up(self) -> bool:
        return self._link is not None

    @property
    def is_bus_off(self) -> bool:
        return self._bus_off.active

    @property
    def drops(self) -> int:
        link = self._link
        return self._earlier_drops + (link.drops() if link else 0)

    def start(self, wait: bool) -> None:
        """Open it for the first time. What can never work is an error; what may come is waited for."""
        can = import_can()
        logging.getLogger("can").setLevel(logging.CRITICAL)  # it would repeat itself at every retry
        interface, known = self._settings.interface, can.interfaces.VALID_INTERFACES
        if interface not in known:
            raise EdgevsError(f"python-can has no interface '{interface}'. It has: {', '.join(sorted(known))}")
        try:
            self._link = self._open()
        except Exception as error:  # each driver has its own
            problem = f"cannot open {interface} channel {self.name}: {first_line(error)}"
            if getattr(error, "errno", None) in _NO_SOCKETCAN:
                raise EdgevsError(
                    f"{problem}. This kernel has no SocketCAN: run sudo modprobe can_raw, or name another --interface"
                ) from error
            mistakes = can.CanInterfaceNotImplementedError, TypeError, ValueError, AttributeError
            if isinstance(error, mistakes) or not wait:
                raise EdgevsError(
                    f"{problem}. Check --channel and --interface; edgevs doctor lists the channels"
                ) from error
            self._lose(f"{problem}. Waiting for it; edgevs doctor lists the channels")

    def listen_to(self, ids: Iterable[tuple[int, int]]) -> None:
        """Pass only these (id, mask) pairs, and error frames."""
        self.wanted = sorted(set(ids))
        if self._link is not None:
            self._link.listen_to(self.wanted)

    def read(self) -> Frames | None:
        try:
            link = self._link or self._reopened()
            if link is None:
                return None
            frames = link.read()
        except Exception as error:
            self._lose(f"{self.name} is lost ({first_line(error)}). Trying again every second")
            return None
        self._lost.end(f"{self.name} is up")
        if frames is not None:
            self._count(frames)
        return frames

    def send(self, frame_id: int, data: bytes) -> None:
        if (link := self._link) is None:
            raise OSError(f"{self.name} is down")
        link.send(frame_id, data)

    def close(self) -> None:
        self._drop_link()
        if opening := self._opening:
            self._background().submit(lambda: opening.result().close())
        self._background().close()
        self._worker = self._opening = None

    def _background(self) -> Worker:
        if self._worker is None:
            self._worker = Worker(f"open {self.name}")
        return self._worker

    def _open(self) -> Link:
        settings, can = self._settings, import_can()
        if settings.interface != "socketcan":
            bus = can.Bus(self.name, settings.interface, ignore_config=True, **settings.options)
            return ThreadLink(bus, self.name, self.wanted)
        options = {"fd": True} | settings.options  # without it, FD frames never come
        bus = can.Bus(self.name, "socketcan", ignore_config=True, can_filters=kernel_filters(self.wanted), **options)
        return SocketLink(bus.socket, self.name, bus)

    def _reopened(self) -> Link | None:
        """The new link, once the worker has it. If that failed, it raises the worker's error."""
        if self._opening is None and time.monotonic() >= self._retry_at:
            self._opening = self._background().submit(self._open)
        if self._opening is None or not self._opening.done():
            return None
        opening, self._opening = self._opening, None
        self._link = opening.result()
        self._link.listen_to(self.wanted)  # they may have changed meanwhile
        return self._link

    def _drop_link(self) -> None:
        self._earlier_drops = self.drops
        link, self._link = self._link, None
        if link is not None:
            self._background().submit(link.close)

    def _lose(self, message: str) -> None:
        """The socket is never kept: that of a deleted interface stays deaf when the name returns."""
        self._drop_link()
        self._lost.start(message)
        self._retry_at = time.monotonic() + RETRY_SECONDS

    def _count(self, frames: Frames) -> None:
        is_error = frames.id & _ERROR
        errors = int(np.count_nonzero(is_error))
        self.frames += len(frames) - errors
        self.error_frames += errors
        if not is_error[-1]:
            self._bus_off.end(f"{self.name} is back from bus-off")
        if errors and self._settings.interface == "socketcan" and (frames.id[is_error > 0] & _BUS_OFF).any():
            self._bus_off.start(
                f"{self.name} is bus-off. For it to restart by itself: ip link set {self.name} type can restart-ms 100"
            )
        elif errors:
            self._errors.happen(f"{self.name} reports error frames. Check its bitrate, wiring and termination")
        if (drops := self.drops) > self._logged_drops:
            self._logged_drops = drops
            self._dropping.happen(f"{self.name} dropped frames that were not read in time. Raise net.core.rmem_max")
