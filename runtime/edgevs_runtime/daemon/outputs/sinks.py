"""Where readings go. Each sink has a thread and a short queue, so a slow or broken one stalls nothing else."""

import json
import math
import os
import select
import stat
import threading
from collections import deque
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol

from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.faults import Fault
from edgevs_runtime.serving.readings import Reading
from edgevs_runtime.serving.watch import Event

Record = Reading | Event
_quoted = lru_cache(4096)(json.dumps)


class Output(Protocol):
    name: str
    lost: int  # records that it was given and did not deliver

    @property
    def is_working(self) -> bool: ...

    def put(self, records: Sequence[Record]) -> None:
        """Never blocks."""

    def close(self) -> None: ...


class Sink:
    """An output made of a function that may block or fail.

    `is_expected` sees each error of that function, and keeps it out of the log by giving True.
    """

    def __init__(
        self,
        name: str,
        write: Callable[[Any], None],
        depth: int = 50,
        quiet: bool = False,
        is_expected: Callable[[Exception], bool] = lambda _: False,
    ) -> None:
        self.name, self.lost = name, 0
        self._write, self._depth = write, depth
        self._quiet, self._is_expected = quiet, is_expected
        self._queue: deque[Sequence[Any]] = deque()
        self._changed = threading.Condition()
        self._closing = False
        self._broken, self._slow = Fault(), Fault()
        self._thread = threading.Thread(target=self._drain, name=f"edgevs {name}", daemon=True)
        self._thread.start()

    @property
    def is_working(self) -> bool:
        return not self._broken.active and len(self._queue) < self._depth

    def put(self, records: Sequence[Any]) -> None:
        with self._changed:
            is_full = len(self._queue) == self._depth
            if is_full:
                self.lost += len(self._queue.popleft())
            self._queue.append(records)
            self._changed.notify()
        if is_full and not self._quiet:
            self._slow.happen(f"the output {self.name} is not keeping up, so its oldest readings are dropped")

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(1.0)

    def _drain(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._closing)
                if not self._queue:
                    return
                records = self._queue.popleft()
            self._deliver(records)

    def _deliver(self, records: Sequence[Any]) -> None:
        try:
            self._write(records)
        except Exception as error:  # whatever an output does, the daemon goes on
            with self._changed:
                self.lost += len(records)
            if not self._quiet and not self._is_expected(error):
                self._broken.start(f"the output {self.name} is broken ({first_line(error)}); the rest goes on")
        else:
            self._broken.end(f"the output {self.name} works again")


def json_lines(records: Sequence[Record]) -> bytes:
    return "".join(map(_json_line, records)).encode()


def _json_line(record: Record) -> str:
    """The usual reading is written out by hand, in a third of the time that `json` takes for the same text."""
    if type(record) is Reading:
        time, sensor, value, low, high, status, faults = record
        if type(value) is type(low) is type(high) is float and not faults and math.isfinite(value + low + high):
            numbers = f'"value": {value}, "low": {low}, "high": {high}'
            return f'{{"time": {time}, "sensor": {_quoted(sensor)}, {numbers}, "status": "{status}"}}\n'
    return json.dumps(record.as_dict(), allow_nan=False) + "\n"


def write_all(descriptor: int, content: bytes) -> None:
    while content:
        try:
            content = content[os.write(descriptor, content) :]
        except BlockingIOError:  # whoever made the pipe left it non-blocking
            select.select([], [descriptor], [])


def to_stdout(records: Sequence[Record]) -> None:
    write_all(1, json_lines(records))


class RotatingFile:
    """`path`, then `path.1` to `path.<keep>`, newest first. A write that fails leaves no half line."""

    def __init__(self, settings: config.File) -> None:
        self._path, self._settings = Path(settings.path), settings
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a+b", buffering=0) as file:
                if file.seek(0, os.SEEK_END) and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n":
                    file.write(b"\n")  # after a power cut
        except (PermissionError, IsADirectoryError, NotADirectoryError, FileExistsError) as error:
            raise EdgevsError(f"cannot write {self._path}: {error.strerror}. Choose another path") from error
        except OSError:
            pass  # a full disk is reported at the first write, and may clear

    def __call__(self, records: Sequence[Record]) -> None:
        content = json_lines(records)
        descriptor = self._open()  # each time, since others may rotate or delete it
        try:
            status = os.fstat(descriptor)
            is_file, size = stat.S_ISREG(status.st_mode), status.st_size
            if is_file and size and size + len(content) > self._settings.max_megabytes * 1e6:
                self._rotate()
                full, descriptor, size = descriptor, self._open(), 0
                os.close(full)
            try:
                write_all(descriptor, content)
            except OSError:
                if is_file:
                    os.ftruncate(descriptor, size)
                raise
        finally:
            os.close(descriptor)

    def _open(self) -> int:
        return os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)

    def _rotate(self) -> None:
        names = [self._path, *(Path(f"{self._path}.{n}") for n in range(1, self._settings.keep + 1))]
        for newer, older in reversed(list(pairwise(names))):
            if newer.exists():
                newer.replace(older)
