"""Asking a running daemon."""

import json
import math
import os
import socket
import tempfile
from numbers import Real
from pathlib import Path
from typing import Any

import msgspec

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.daemon.control.overview import Overview
from edgevs_runtime.serving.readings import ClassReading, Reading

SERVICE_SOCKET = Path("/run/edgevs/control.sock")


def user_folder() -> Path:
    """For the files of this user's daemons. It does not outlast a reboot."""
    runtime = os.environ.get("XDG_RUNTIME_DIR")
    return Path(runtime, "edgevs") if runtime else Path(tempfile.gettempdir(), f"edgevs-{os.getuid()}")


def default_socket() -> Path:
    return user_folder() / "control.sock"


class Client:
    """With no `path`, it talks to this user's daemon, or else to the system service."""

    def __init__(self, path: str | Path | None = None, timeout: float = 30.0) -> None:
        own = default_socket()
        is_own = os.path.exists(own) and own.stat().st_uid == os.getuid()
        self._path, self._timeout = Path(path or (own if is_own else SERVICE_SOCKET)), timeout

    def sensors(self) -> dict[str, float]:
        """Each sensor of the bundle and its rate in Hz; 0 for one that is not being served."""
        return dict(self._ask(command="list"))

    def add(self, sensor: str, rate: float | None = None) -> None:
        """Serve a sensor, or change its rate. With no rate, it is read at every tick."""
        self._ask(command="add", sensor=sensor, rate=rate)

    def drop(self, sensor: str) -> None:
        self._ask(command="drop", sensor=sensor)

    def read(self, sensor: str) -> Reading:
        """Its latest reading; `unavailable` if there is none yet or it is overdue."""
        fields = self._ask(command="read", sensor=sensor)
        label = fields.pop("label", None)
        reading = Reading(**fields | {"faults": tuple(fields.get("faults", ()))})
        return ClassReading.of(reading, label) if label else reading

    def correct(self, sensor: str, value: float) -> None:
        """Tell a sensor its true value, as measured just now. It raises if the daemon refuses that."""
        is_number = isinstance(value, Real) and math.isfinite(value)
        self._ask(command="correct", sensor=sensor, value=float(value) if is_number else str(value))

    def overview(self) -> Overview:
        """What `edgevs top` shows: the served sensors with their last minute, the channels and the outputs."""
        return msgspec.convert(self._ask(command="overview"), Overview)

    def _ask(self, **request: object) -> Any:
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(self._timeout)
                connection.connect(str(self._path))
                connection.sendall(json.dumps(request).encode() + b"\n")
                with connection.makefile("rb") as lines:
                    reply = json.loads(lines.readline())
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or "no answer"
            raise EdgevsError(
                f"cannot reach a daemon on {self._path}: {cause}. Start edgevs run, or name its --socket"
            ) from error
        if "error" in reply:
            raise EdgevsError(reply["error"])
        return reply["result"]
