"""Saving the sensors' states now and then, and taking them up after a restart."""

import contextlib
import ctypes
import json
import logging
import os
import time
from collections.abc import Mapping
from concurrent.futures import Future
from functools import cache
from pathlib import Path

import numpy as np

from edgevs_runtime.base.documents import checksum
from edgevs_runtime.base.errors import EdgevsError, first_line, listed
from edgevs_runtime.bundle.manifest import Manifest
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.daemon.background import Worker
from edgevs_runtime.daemon.config import Config
from edgevs_runtime.daemon.control.client import user_folder
from edgevs_runtime.daemon.faults import Fault
from edgevs_runtime.daemon.state_file import REMEDY, Boot, State, read_state, write_state
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.snapshots import Snapshot, without_carried

log = logging.getLogger("edgevs")
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 1.0, 10.0  # seconds between saves; between them, a tenth of what a state keeps
CLOCK_TOLERANCE = 1.0  # seconds
_TIME_ERROR = 5  # what adjtimex gives for a clock that is not synchronised


class StateKeeper:
    """The loop only copies the state. A worker writes it, and while that one is busy no save is begun."""

    def __init__(self, config: Config, manifest: Manifest) -> None:
        self._trusts_clock = config.state.trust_clock
        self._knows_parking = any(sensor.parking for sensor in manifest.sensors.values())
        folder = config.state.folder or os.environ.get("STATE_DIRECTORY", "").partition(":")[0]  # systemd's
        self._is_in_user_folder = not folder
        # Daemons on other buses, or with other bundles, may share the folder.
        ours = [os.path.abspath(config.bundle), [[channel.interface, channel.name] for channel in config.channel]]
        own_folder = _lasting_folder() if self._knows_parking else user_folder()
        self.path = Path(folder or own_folder, f"state-{checksum(json.dumps(ours).encode())[:8]}.json")
        self._worker = Worker("save")
        self._writing: Future[None] | None = None
        self._saved_at: int | None = None
        self._failing = Fault()

    def take_up(self, pipeline: Pipeline, now: int) -> None:
        """Before the first tick. Whatever is wrong with the file, the daemon starts."""
        if not _has_memory(pipeline):
            return
        with contextlib.suppress(OSError):
            self._make_folder()
            for half_written in self.path.parent.glob(f".{self.path.name}.*.partial"):
                half_written.unlink()
            if os.path.lexists(self.path):
                self._take_up_or_set_aside(pipeline, now)
        purpose = f"a restart within {pipeline.longest_restart:g} s" + (
            " and for parking" if self._knows_parking else ""
        )
        log.info("saving the state in %s, for %s", self.path, purpose)

    def save_if_due(self, pipeline: Pipeline, now: int) -> None:
        if self._saved_at is None:
            self._saved_at = now
        interval = min(max(pipeline.longest_restart / 10, _SHORTEST_INTERVAL), _LONGEST_INTERVAL)
        is_writing = self._writing is not None and not self._writing.done()
        if abs(now - self._saved_at) >= interval * SECOND and not is_writing:
            self._saved_at = now
            self._save(pipeline)

    def close(self, pipeline: Pipeline) -> None:
        self._save(pipeline)
        self._worker.close(5.0)

    def _save(self, pipeline: Pipeline) -> None:
        if _has_memory(pipeline) and (snapshot := pipeline.snapshot()) is not None:
            self._writing = self._worker.submit(self._write, _identity(pipeline), _boot_time(), snapshot)

    def _write(self, bundle: str, boot_time: float, snapshot: Mapping[str, np.ndarray]) -> None:
        try:
            self._make_folder()
            write_state(self.path, bundle, Boot(_boot_id(), boot_time, _is_clock_synchronised()), snapshot)
        except (EdgevsError, OSError) as error:
            self._failing.start(f"the state is not being saved, so a restart will be cold: {first_line(error)}")
        else:
            self._failing.end("the state is being saved again")

    def _make_folder(self) -> None:
        folder = self.path.parent
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if self._is_in_user_folder and folder.lstat().st_uid != os.getuid():
            raise OSError(f"{folder} belongs to another user. Name another with --state")

    def _take_up_or_set_aside(self, pipeline: Pipeline, now: int) -> None:
        try:
            state = read_state(self.path)
        except EdgevsError as error:
            self._set_aside(str(error).replace(str(self.path), "it").removesuffix(f". {REMEDY}"))
            return
        try:
            taken_up = pipeline.restore(self._believable(state), now).sensors
        except (EdgevsError, ValueError) as error:
            self._set_aside(first_line(error))
            return
        cold = [name for name in pipeline.rates if name not in taken_up and pipeline.bundle.levels(name)[0].memory]
        if not cold:
            log.info("took up the saved state")
        elif taken_up:
            log.warning("took up the saved state, except for %s: %s", listed(cold), _why_cold(state, pipeline))
        else:
            self._set_aside(_why_cold(state, pipeline))

    def _believable(self, state: State) -> Snapshot:
        """A state's age is read off the wall clock, which must therefore have run on meanwhile.

        A computer without a battery for its clock starts at the time when it was shut down. After a night, the state
        of a hot motor would seem to be seconds old. And if that clock was behind then, a stop seems to be a night.
        """
        snapshot, then = state.snapshot(), state.boot
        if then.id == _boot_id():
            if abs(then.time - _boot_time()) > CLOCK_TOLERANCE:
                raise EdgevsError("the clock has been set since it was saved")
        elif not self._trusts_clock:
            if not _is_clock_synchronised():
                raise EdgevsError(
                    "the computer has restarted and its clock is not synchronised, so its age is unknown "
                    "(if that clock has a battery, set trust_clock under [state])"
                )
            if not then.is_synchronised:
                return without_carried(snapshot)
        return snapshot

    def _set_aside(self, reason: str) -> None:
        aside = self.path.with_suffix(".set-aside")
        with contextlib.suppress(OSError):
            self.path.replace(aside)
        log.warning("the saved state is set aside as %s: %s. %s", aside, reason, REMEDY)


def _has_memory(pipeline: Pipeline) -> bool:
    return any(graph.memory for graph in pipeline.bundle.manifest.graphs)


def _identity(pipeline: Pipeline) -> str:
    return checksum(json.dumps(pipeline.bundle.manifest.checksums, sort_keys=True).encode())


def _why_cold(state: State, pipeline: Pipeline) -> str:
    if state.bundle != _identity(pipeline):
        return "it is from another bundle"
    return "it is too old, as their inputs were silent or they were not being served"


def _lasting_folder() -> Path:
    """Of this user. Unlike that of the control socket, it outlasts a reboot."""
    return Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), "edgevs")


def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""


def uptime() -> float:
    clock = getattr(time, "CLOCK_BOOTTIME", None)  # it goes on while the computer sleeps
    return time.monotonic() if clock is None else time.clock_gettime(clock)


def _boot_time() -> float:
    return time.time() - uptime()


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _is_clock_synchronised() -> bool:
    adjtimex = getattr(_c_library(), "adjtimex", None)
    only_asking = ctypes.create_string_buffer(512)  # a struct timex of zeros changes nothing
    return adjtimex is not None and 0 <= adjtimex(only_asking) < _TIME_ERROR
