"""NVIDIA's real Python bindings over stub_driver.c. TensorRT stays a fake, whose work goes through the stub's streams.

The bindings are JetPack 6's, which `make test` puts into a folder of their own: later ones hold NVIDIA's compiled
runtime, which takes no other driver. They run in a process of their own, so that nothing else finds the stub.
"""

import ctypes
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import ROOT, fake_gpu

BINDINGS = Path(sys.prefix, "jetpack6")
COUNTED = ("to device", "to host", "on device", "engine runs", "waits", "graph launches", "enqueued")
COUNTED += ("bytes to device", "bytes to host", "held")
_WORK = ctypes.CFUNCTYPE(None)


class Driver:
    """What `fake_gpu.fake_tensorrt` needs of CUDA."""

    name, can_capture = b"Orin", True

    def __init__(self):
        self._stub, self._works = ctypes.CDLL("libcuda.so.1"), []
        sys.modules["tensorrt"] = fake_gpu.fake_tensorrt("10.3.0", self)

    def counts(self):
        return dict(zip(COUNTED, (ctypes.c_long * len(COUNTED)).in_dll(self._stub, "stub_counts"), strict=True))

    def is_on_device(self, address, size):
        return self._stub.stub_is_within(ctypes.c_void_p(address), ctypes.c_size_t(size), 1)

    def enqueue(self, stream, work):
        self._works.append(_WORK(work))  # a graph may call it at any later time
        self._stub.stub_run_engine(ctypes.c_void_p(stream), self._works[-1])


def run_over_stub(function, folder, *arguments):
    """Gives what `function(driver, *arguments)` gives, through JSON. The arguments become strings."""
    if not BINDINGS.is_dir():
        pytest.skip(f"JetPack 6's CUDA bindings are not in {BINDINGS}")
    source = Path(__file__).with_suffix(".c")
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", folder / "libcuda.so.1"], check=True)
    program = (
        "import json, runpy, sys; from support.stub_driver import Driver;"
        f"function = runpy.run_path({function.__code__.co_filename!r})[{function.__name__!r}];"
        "print(json.dumps(function(Driver(), *sys.argv[1:])))"
    )
    modules = os.pathsep.join([str(BINDINGS), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": modules, "LD_LIBRARY_PATH": str(folder)}
    command = [sys.executable, "-c", program, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "Exception ignored" not in done.stderr, done.stderr[-3000:]
    return json.loads(done.stdout.splitlines()[-1])
