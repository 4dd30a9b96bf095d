"""Graphs that were compiled on this machine, one at a time or many in one call."""

import ctypes
from collections.abc import Sequence
from ctypes import byref, c_char, c_ssize_t, c_void_p
from functools import cache
from pathlib import Path

import numpy as np

from edgevs_runtime.base.errors import first_line
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.engines import libraries
from edgevs_runtime.engines.base import RUN as RUN
from edgevs_runtime.engines.base import RUN_AND_KEEP as RUN_AND_KEEP
from edgevs_runtime.engines.base import SKIP as SKIP
from edgevs_runtime.engines.base import Engine, EngineError, Shapes
from edgevs_runtime.engines.libraries import Library

_BUFFERS = ("window", "state", "phase", "estimate", "spread", "novelty", "next_state")
_CACHE_LINE = 64
_FLOAT, _BYTE = np.dtype(np.float32), np.dtype(np.uint8)


# These three are the structures of engine.h and native.c in edgevs_exporters/c_graphs/.
class _Engine(ctypes.Structure):
    _fields_ = (
        *[(name, c_void_p) for name in ("graph", "weights", *_BUFFERS, "scratch")],
        *[(name, c_ssize_t) for name in ("inputs", "features", "sensors", "state_size", "has_doubt")],
    )


class _Job(ctypes.Structure):
    _fields_ = (
        *[(name, c_void_p) for name in ("engine", "columns", "state")],
        *[(name, c_ssize_t) for name in ("place", "first_output", "peers")],
    )


class _Batch(ctypes.Structure):
    _fields_ = (("jobs", c_void_p), *[(name, c_ssize_t) for name in ("count", "outputs", "ticks", "signals")])


def _aligned_zeros(count: int) -> np.ndarray:
    room = np.zeros(count + _CACHE_LINE // 4, np.float32)
    start = -room.ctypes.data % _CACHE_LINE // 4
    return room[start : start + count]


@cache
def _load(path: Path, *functions: str) -> ctypes.CDLL:
    """A process never unloads a library, so one handle serves each reload."""
    try:
        code = ctypes.CDLL(str(path))
        for name in functions:
            getattr(code, name)
    except (OSError, AttributeError) as error:
        raise EngineError(
            f"the native engine does not load: {first_line(error)}. Its cache must be on a disk that may hold "
            "programs, and CC a compiler for this machine. Set EDGEVS_CACHE or CC, or use --engine cpu"
        ) from error
    return code


def load_tick_library(bundle: Bundle) -> ctypes.CDLL:
    """The one that `serving/native/` calls."""
    return _load(libraries.read(bundle, None).path, "edgevs_serve")


class NativeEngine(Engine):
    name = "native"

    def __init__(self, library: Library, shapes: Shapes) -> None:
        super().__init__(shapes, _aligned_zeros)
        self.code = _load(library.path, "edgevs_graph", "edgevs_run")
        graph, self._run = c_void_p.from_buffer(self.code.edgevs_graph), self.code.edgevs_run
        self._run.restype = None
        self._weights, self._scratch = _aligned_zeros(len(library.weights)), _aligned_zeros(library.scratch_floats)
        self._weights[:] = library.weights
        arrays = [self._weights, *(getattr(self, name) for name in _BUFFERS), self._scratch]
        sizes = shapes.inputs, shapes.features, shapes.sensors, shapes.state, shapes.has_doubt
        self.structure = _Engine(graph, *(array.ctypes.data for array in arrays), *sizes)
        self._reference = byref(self.structure)

    def run(self) -> np.ndarray:
        self._run(self._reference)
        return self.estimate

    def close(self) -> None:
        """Its memory goes with the object, so a batch that still holds it is safe."""


class Batch:
    """See `BatchRunner`."""

    def __init__(
        self, engines: Sequence[NativeEngine], columns: Sequence[np.ndarray], states: Sequence[np.ndarray]
    ) -> None:
        self._engines, self._states = list(engines), list(states)  # the C holds their addresses
        self._columns = [np.array(own, np.intp) for own in columns]
        self._features = engines[0].shapes.features
        for engine, own, state in zip(engines, self._columns, states, strict=True):
            shapes = engine.shapes
            has_inputs = own.shape == (shapes.inputs,) and own.min() >= 0 and shapes.features == self._features
            has_state = state.shape == (shapes.state,) and state.dtype == _FLOAT and state.flags.c_contiguous
            if not (has_inputs and has_state):
                raise ValueError("the columns or the state do not fit their engine")
        self._fewest_signals = 1 + max(int(own.max()) for own in self._columns)
        self._outputs = sum(engine.shapes.sensors for engine in engines)
        self._jobs = (_Job * len(engines))(*self._ordered_jobs())
        self._structure = _Batch(ctypes.addressof(self._jobs), len(engines), self._outputs)
        self._reference, self._run = byref(self._structure), engines[0].code.edgevs_run_batch
        self._shapes: tuple[object, ...] = ()

    def _ordered_jobs(self) -> list[_Job]:
        """Those that share a state stand together, in the caller's order."""
        groups: dict[int, list[_Job]] = {}
        first_output = 0
        for place, (engine, columns, state) in enumerate(zip(self._engines, self._columns, self._states, strict=True)):
            job = _Job(ctypes.addressof(engine.structure), columns.ctypes.data, state.ctypes.data, place, first_output)
            groups.setdefault(state.ctypes.data if state.size else -place, []).append(job)
            first_output += engine.shapes.sensors
        for group in groups.values():
            group[0].peers = len(group)
        return [job for group in groups.values() for job in group]

    def run(self, windows: np.ndarray, actions: np.ndarray, phases: np.ndarray, results: np.ndarray) -> bool:
        shapes = windows.shape, actions.shape, phases.shape, results.shape
        if shapes != self._shapes:
            self._take_shapes(shapes)
        if not (windows.dtype == phases.dtype == results.dtype == _FLOAT and actions.dtype == _BYTE):
            raise ValueError("the arrays of a batch have the wrong types")
        start = c_char.from_buffer  # several times faster than `array.ctypes`, and refuses what is not contiguous
        pointers = byref(start(windows)), byref(start(actions)), byref(start(phases)), byref(start(results))  # type: ignore[arg-type,unused-ignore]
        return bool(self._run(self._reference, *pointers))

    def _take_shapes(self, shapes: tuple[tuple[int, ...], ...]) -> None:
        ticks, signals, _ = shapes[0]
        each = ticks, len(self._engines)
        expected = (ticks, signals, self._features), each, each, (ticks, 3, self._outputs)
        if shapes != expected or signals < self._fewest_signals:
            raise ValueError(f"the arrays of a batch have the shapes {shapes}, not {expected}")
        self._structure.ticks, self._structure.signals, self._shapes = ticks, signals, shapes
