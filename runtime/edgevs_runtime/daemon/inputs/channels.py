"""A CAN channel that comes back by itself."""

import contextlib
import errno
import logging
import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.bus.frames import ERROR, EXTENDED, ID_BITS, Frames
from edgevs_runtime.bus.python_can import import_can
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.faults import Fault
from edgevs_runtime.daemon.inputs.links import Link, SocketLink, ThreadLink

RETRY_SECONDS = 1.0
_MOST_FILTERS = 512  # CAN_RAW_FILTER_MAX
_BUS_OFF = 0x40  # CAN_ERR_BUSOFF, in an error frame's id
_HOPELESS = (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT)


class Channel:
    def __init__(self, settings: config.Channel) -> None:
        self.name, self._settings = settings.name, settings
        self.frames = self.error_frames = 0
        self._earlier_drops = self._logged_drops = 0
        self._filters: list[dict[str, Any]] | None = None
        self._bus: Any = None
        self._link: Link | None = None
        self._retry_at = 0.0
        self._lost, self._bus_off, self._errors, self._dropping = Fault(), Fault(), Fault(), Fault()

    @property
    def is_up(self) -> bool:
        return self._link is not None

    @property
    def drops(self) -> int:
        link = self._link
        return self._earlier_drops + (link.drops() if link else 0)

    def start(self, wait: bool) -> None:
        """Open it for the first time. What can never work is an error; what may come is waited for."""
        can = import_can()
        logging.getLogger("can").setLevel(logging.CRITICAL)  # it would repeat itself at every retry
        interface = self._settings.interface
        if interface not in can.interfaces.VALID_INTERFACES:
            raise EdgevsError(
                f"python-can has no interface '{interface}'. It has: "
                f"{', '.join(sorted(can.interfaces.VALID_INTERFACES))}"
            )
        try:
            self._open()
        except Exception as error:  # each driver has its own
            problem = f"cannot open {interface} channel {self.name}: {first_line(error)}"
            if getattr(error, "errno", None) in _HOPELESS:
                raise EdgevsError(
                    f"{problem}. This kernel has no SocketCAN: run sudo modprobe can_raw, or name another --interface"
                ) from error
            if not wait or isinstance(
                error, can.CanInterfaceNotImplementedError | TypeError | ValueError | AttributeError
            ):
                raise EdgevsError(
                    f"{problem}. Check --channel and --interface; edgevs doctor lists the channels"
                ) from error
            self._lose(f"{problem}. Waiting for it; edgevs doctor lists the channels")

    def listen_to(self, ids: Iterable[tuple[int, int]]) -> None:
        """Have the kernel, or the driver, pass only these (id, mask) pairs."""
        filters = [
            {"can_id": i & ID_BITS, "can_mask": mask & ID_BITS, "extended": i >= EXTENDED}
            for i, mask in sorted(set(ids))
        ]
        nothing = [{"can_id": ID_BITS, "can_mask": ID_BITS, "extended": True}]  # no filter at all would pass all
        self._filters = None if len(filters) > _MOST_FILTERS else filters or nothing
        if self._bus is not None:
            with contextlib.suppress(Exception):  # a lost link shows at the next read
                self._bus.set_filters(self._filters)

    def read(self) -> Frames | None:
        if self._link is None and time.monotonic() < self._retry_at:
            return None
        try:
            frames = (self._link or self._open()).read()
        except Exception as error:
            self._lose(f"{self.name} is lost ({first_line(error)}). Trying again every second")
            return None
        self._lost.end(f"{self.name} is up")
        if frames is not None:
            self._count(frames)
        return frames

    def send(self, frame_id: int, data: bytes) -> None:
        if (bus := self._bus) is None:
            raise OSError(f"{self.name} is down")
        bus.send(
            import_can().Message(arbitration_id=frame_id & ID_BITS, is_extended_id=frame_id >= EXTENDED, data=data),
            0.01,
        )

    def close(self) -> None:
        self._earlier_drops = self.drops
        link, bus, self._link, self._bus = self._link, self._bus, None, None
        if link is not None:
            link.close()
            with contextlib.suppress(Exception):  # an adapter that is gone cannot be shut down
                bus.shutdown()

    def _open(self) -> Link:
        settings, is_socket = self._settings, self._settings.interface == "socketcan"
        options = {"fd": True} | settings.options if is_socket else settings.options  # without it, FD frames never come
        self._bus = import_can().Bus(
            self.name, settings.interface, ignore_config=True, can_filters=self._filters, **options
        )
        self._link = SocketLink(self._bus.socket, self.name) if is_socket else ThreadLink(self._bus, self.name)
        return self._link

    def _lose(self, message: str) -> None:
        """The socket is never kept: that of a deleted interface stays deaf when the name returns."""
        self.close()
        self._lost.start(message)
        self._retry_at = time.monotonic() + RETRY_SECONDS

    def _count(self, frames: Frames) -> None:
        errors = frames.id[frames.id & np.uint32(ERROR) != 0]
        self.frames += len(frames) - len(errors)
        self.error_frames += len(errors)
        if not frames.id[-1] & ERROR:
            self._bus_off.end(f"{self.name} is back from bus-off")
        if len(errors) and self._settings.interface == "socketcan" and (errors & _BUS_OFF).any():
            self._bus_off.start(
                f"{self.name} is bus-off. For it to restart by itself: ip link set {self.name} type can restart-ms 100"
            )
        elif len(errors):
            self._errors.happen(f"{self.name} reports error frames. Check its bitrate, wiring and termination")
        if (drops := self.drops) > self._logged_drops:
            self._logged_drops = drops
            self._dropping.happen(f"{self.name} dropped frames that were not read in time. Raise net.core.rmem_max")
