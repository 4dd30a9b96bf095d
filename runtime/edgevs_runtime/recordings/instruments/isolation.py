"""A library's reader in a process of its own, since a damaged file can make it crash, spin or take all memory."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import numpy as np

from edgevs_runtime.base.errors import first_line
from edgevs_runtime.recordings.instruments.channels import Channel, Recording, Unreadable

MEMORY, MEMORY_PER_BYTE = 3_000_000_000, 4
SECONDS, SECONDS_PER_MB = 10, 5
_ADVICE = "Copy it again, or export it as CSV"
_START = f"import sys; sys.path[:] = sys.argv[4:]; from {__name__} import serve; serve(*sys.argv[1:4])"


def _limits(path: Path) -> tuple[int, int]:
    """Bytes of memory, and seconds of the processor."""
    size = path.stat().st_size
    return MEMORY + MEMORY_PER_BYTE * size, SECONDS + SECONDS_PER_MB * size // 1_000_000


def read_isolated(module: str, path: Path) -> Recording:
    seconds = _limits(path)[1]
    packages = [str(Path(__file__).parents[3]), *filter(None, sys.path)]
    with tempfile.TemporaryDirectory(prefix="edgevs-") as folder:
        command = [sys.executable, "-c", _START, module, str(path), folder, *packages]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # each thread would reserve memory
        with suppress(subprocess.TimeoutExpired):
            quiet = subprocess.DEVNULL
            subprocess.run(command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet, timeout=20 * seconds)
        if not (answer := Path(folder, "answer")).exists():
            raise Unreadable(f"it is damaged, so that its reader crashed or took over {seconds:,} s. {_ADVICE}")
        described = json.loads(answer.read_text())
        if "refusal" in described:
            raise Unreadable(described["refusal"])
        with Path(folder, "arrays").open("rb") as file:
            arrays = [np.load(file, allow_pickle=False) for _ in range(described.pop("arrays"))]
    channels = [
        Channel(tuple(names), arrays[values], unit, None if times is None else arrays[times])
        for names, values, unit, times in described.pop("channels")
    ]
    return Recording(channels, **described)


def serve(module: str, path: str, folder: str) -> None:
    """In that process."""
    memory, seconds = _limits(Path(path))
    if sys.platform == "linux":
        import resource

        for kind, limit in ((resource.RLIMIT_AS, memory), (resource.RLIMIT_CPU, seconds), (resource.RLIMIT_CORE, 0)):
            with suppress(ValueError):  # it is lower already
                resource.setrlimit(kind, (limit, limit))
    try:
        answer = _set_aside(import_module(module).read(Path(path)), Path(folder, "arrays"))
    except Unreadable as why:
        answer = {"refusal": str(why)}
    except MemoryError:
        answer = {"refusal": f"it needs more than its limit of {memory / 1e9:.1f} GB of memory. {_ADVICE}"}
    except Exception as error:  # a damaged file raises whatever it happens to trip
        answer = {"refusal": f"it is damaged ({first_line(error)}). {_ADVICE}"}
    Path(folder, "unfinished").write_text(json.dumps(answer))
    Path(folder, "unfinished").rename(Path(folder, "answer"))


def _set_aside(recording: Recording, path: Path) -> dict[str, object]:
    places: dict[int, int] = {}
    with path.open("wb") as file:

        def place_of(array: np.ndarray | None) -> int | None:
            """Channels may share their times."""
            if array is None:
                return None
            if id(array) not in places:
                places[id(array)] = len(places)
                np.save(file, array, allow_pickle=False)
            return places[id(array)]

        channels = [(own.path, place_of(own.values), own.unit, place_of(own.times)) for own in recording.channels]
    return vars(recording) | {"channels": channels, "arrays": len(places)}
