"""The Unix socket on which other programs add, drop, read and correct sensors: a JSON line in, a JSON line out."""

import contextlib
import json
import os
import queue
import socket
import stat
import threading
from collections.abc import Callable
from concurrent.futures import Future, TimeoutError
from pathlib import Path
from typing import Literal

import msgspec

from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.control.client import default_socket
from edgevs_runtime.daemon.faults import Fault

MAX_REQUEST, MAX_CLIENTS, IDLE_SECONDS = 65_536, 32, 10.0
ANSWER_SECONDS = 25.0  # a little less than a client waits


class Request(msgspec.Struct, forbid_unknown_fields=True):
    command: Literal["list", "add", "drop", "read", "correct", "overview"]
    sensor: str = ""
    rate: float | None = None
    value: float | str | None = None  # JSON has only text for what is not finite, which is to be counted as refused


class ControlServer:
    """Clients get a thread each. Their requests are carried out by the daemon's loop, between ticks."""

    def __init__(self, settings: config.Control, wake: Callable[[], None]) -> None:
        self.path, self._wake = Path(settings.socket or default_socket()), wake
        self._requests: queue.SimpleQueue[tuple[Request, Future[object]]] = queue.SimpleQueue()
        self._clients: list[socket.socket] = []
        self.was_used = False
        self._lock = threading.Lock()
        self._nonsense, self._crowded = Fault(), Fault()
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        try:
            self._make_way(is_default=settings.socket is None)
            self._socket.bind(str(self.path))
            self.path.chmod(0o660 if settings.group_access else 0o600)  # nobody can connect before `listen`
            self._socket.listen()
        except OSError as error:
            self._socket.close()
            raise EdgevsError(
                f"cannot listen on {self.path}: {error.strerror or error}. Name another with --socket"
            ) from error
        threading.Thread(target=self._accept, name="edgevs control", daemon=True).start()

    def serve(self, answer: Callable[[Request], object]) -> None:
        """`answer` gives the result, or a future of it if that takes long."""
        for _ in range(self._requests.qsize()):
            request, reply = self._requests.get()
            self.was_used = True
            if reply.set_running_or_notify_cancel():
                try:
                    reply.set_result(answer(request))
                except EdgevsError as error:
                    reply.set_exception(error)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)  # wakes the thread in `accept`
        self._socket.close()
        self.path.unlink(missing_ok=True)

    def _make_way(self, is_default: bool) -> None:
        self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
        if is_default and self.path.parent.lstat().st_uid != os.getuid():
            raise OSError("its folder belongs to another user")
        if os.path.lexists(self.path):
            if not stat.S_ISSOCK(self.path.lstat().st_mode):
                raise OSError("a file of that name is in the way")
            with socket.socket(socket.AF_UNIX) as probe:
                if probe.connect_ex(str(self.path)) == 0:
                    raise OSError("another daemon is listening there")
            self.path.unlink()

    def _accept(self) -> None:
        while self._socket.fileno() >= 0:
            try:
                client, _ = self._socket.accept()
            except OSError:
                threading.Event().wait(0.1)  # closed, or out of descriptors for now
                continue
            with self._lock:
                if len(self._clients) >= MAX_CLIENTS:  # those that hang must not lock out one that works
                    self._crowded.happen(
                        f"more than {MAX_CLIENTS} clients are on {self.path}, so the oldest is cut off"
                    )
                    with contextlib.suppress(OSError):
                        self._clients.pop(0).shutdown(socket.SHUT_RDWR)
                self._clients.append(client)
            threading.Thread(target=self._talk, args=[client], daemon=True).start()

    def _talk(self, client: socket.socket) -> None:
        client.settimeout(IDLE_SECONDS)
        with contextlib.suppress(OSError), client, client.makefile("rb") as lines:
            while line := lines.readline(MAX_REQUEST):
                client.sendall(json.dumps(self._reply(line), default=msgspec.to_builtins).encode() + b"\n")
                if not line.endswith(b"\n"):
                    break
        with self._lock, contextlib.suppress(ValueError):
            self._clients.remove(client)

    def _reply(self, line: bytes) -> dict[str, object]:
        reply: Future[object] = Future()
        try:
            self._requests.put((msgspec.json.decode(line, type=Request), reply))
            self._wake()
            result = reply.result(ANSWER_SECONDS)
            if isinstance(result, Future):
                _wait_for(result)
                return {"result": None}
            return {"result": result}
        except (msgspec.MsgspecError, ValueError, RecursionError) as error:
            self._nonsense.happen(f"a client on {self.path} sent something that is no request")
            return {"error": f'not a request: {first_line(error)}. Send a line like {{"command": "list"}}'}
        except EdgevsError as error:
            return {"error": str(error)}
        except TimeoutError:
            reply.cancel()
            return {"error": "the daemon is too busy to answer. Try again"}


def _wait_for(change: Future[None], seconds: float = ANSWER_SECONDS) -> None:
    try:
        change.result(seconds)
    except TimeoutError:
        raise EdgevsError(
            "the daemon is still starting an engine, and makes the change after that. See: edgevs sensor list"
        ) from None
