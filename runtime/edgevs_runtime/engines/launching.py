"""Several TensorRT engines at one tick, with one copy to the GPU, one back, and one wait.

Their tensors lie in one block on the device, which has a twin in pinned memory:

    windows and phases | states | estimates, spreads and novelties | next states

The copy in covers the states only after the host has changed one, and the copy out covers the next states only at a
tick that keeps one. A state that is kept moves on the device.
"""

import math
import threading
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from edgevs_runtime.engines.base import (
    INPUT,
    NEXT_STATE,
    NOVELTY,
    OUTPUT,
    PHASE,
    RUN_AND_KEEP,
    SKIP,
    SPREAD,
    STATE,
    EngineError,
    Shapes,
)
from edgevs_runtime.engines.cuda import Cuda

_SECTIONS = (INPUT, PHASE), (STATE,), (OUTPUT, SPREAD, NOVELTY), (NEXT_STATE,)
_FLOAT_BYTES = 4
_ALIGNED_FLOATS = 64  # TensorRT wants each address aligned to 256 bytes
_MOST_GRAPHS = 128  # a kind of launch beyond those is enqueued call by call


class Context(Protocol):
    """What a launcher needs of an engine."""

    shapes: Shapes
    launcher: "Launcher | None"

    def set_address(self, tensor: str, address: int) -> None: ...

    def enqueue(self, stream: int) -> None: ...


class Launch(NamedTuple):
    due: tuple[int, ...]  # the engines that run
    kept: tuple[int, ...]  # those whose next state becomes their state
    sends_states: bool
    fetches_states: bool


class Launcher:
    """`owners` has, for each engine, the first that reads the same state. `tensors` are each one's, on the host.

    A CUDA graph holds the addresses that it was captured with, and TensorRT forbids changing a context under it. So an
    engine has one launcher at a time, and a new one closes the old.
    """

    def __init__(self, engines: Sequence[Context], owners: Sequence[int]) -> None:
        self._engines, self._cuda, self._closing = list(engines), Cuda(), threading.Lock()
        self._graphs: dict[Launch, Any] = {}  # None where the capture failed
        self._seen: set[Launch] = set()
        self._places, self._ends = _lay_out([engine.shapes for engine in engines], owners)
        self.is_open = True
        for engine in engines:
            if engine.launcher:
                engine.launcher.close()
            engine.launcher = self
        try:
            self._allocate()
        except BaseException:
            self.close()
            raise

    def _allocate(self) -> None:
        cuda, floats = self._cuda, self._ends[-1]
        # A blocking stream's capture is broken by any other thread that loads an engine meanwhile.
        self._stream = cuda.own("cudaStreamCreateWithFlags", "cudaStreamDestroy", cuda.api.cudaStreamNonBlocking)
        self._device = int(cuda.own("cudaMalloc", "cudaFree", _FLOAT_BYTES * floats))
        block = cuda.pinned(floats)
        self._host = block.ctypes.data
        self.tensors = [{name: block[place] for name, place in own.items()} for own in self._places]
        for engine, own in zip(self._engines, self._places, strict=True):
            for name, place in own.items():
                engine.set_address(name, self._device + _FLOAT_BYTES * place.start)

    def run(self, launch: Launch) -> None:
        """A first run is never captured, since TensorRT sets itself up in it."""
        if launch in self._seen and launch not in self._graphs:
            self._graphs[launch] = self._cuda.capture(self._stream, partial(self._enqueue, launch))
        if (graph := self._graphs.get(launch)) is None:
            self._enqueue(launch)
            if len(self._seen) < _MOST_GRAPHS:
                self._seen.add(launch)
        else:
            self._cuda.call("cudaGraphLaunch", graph, self._stream)
        self._cuda.call("cudaStreamSynchronize", self._stream)

    def _enqueue(self, launch: Launch) -> None:
        kinds, device, host = self._cuda.api.cudaMemcpyKind, self._device, self._host
        inputs_end, states_end, results_end, end = self._ends
        sent = states_end if launch.sends_states else inputs_end
        fetched = (end if launch.fetches_states else results_end) - states_end
        self._copy(kinds.cudaMemcpyHostToDevice, (device, 0), (host, 0), sent)
        for number in launch.due:
            self._engines[number].enqueue(int(self._stream))
        for target, source, floats in _moves(self._places[number] for number in launch.kept):
            self._copy(kinds.cudaMemcpyDeviceToDevice, (device, target), (device, source), floats)
        self._copy(kinds.cudaMemcpyDeviceToHost, (host, states_end), (device, states_end), fetched)

    def _copy(self, kind: Any, target: tuple[int, int], source: tuple[int, int], floats: int) -> None:
        """Each end is a block's address, and a place in that block."""
        addresses = [block + _FLOAT_BYTES * place for block, place in (target, source)]
        self._cuda.call("cudaMemcpyAsync", *addresses, _FLOAT_BYTES * floats, kind, self._stream)

    def close(self) -> None:
        """The daemon closes engines in another thread than the one that replaces their launcher."""
        with self._closing:
            self.is_open, self.tensors = False, []  # the pinned memory is about to go
            self._cuda.close()


def _padded(floats: int) -> int:
    return -(-floats // _ALIGNED_FLOATS) * _ALIGNED_FLOATS


def _lay_out(shapes: Sequence[Shapes], owners: Sequence[int]) -> tuple[list[dict[str, slice]], list[int]]:
    """The places of each engine's tensors, and where each section ends. Both count floats."""
    places: list[dict[str, slice]] = [{} for _ in shapes]
    ends, end = [], 0
    for section in _SECTIONS:
        for number, own in enumerate(shapes):
            for name, shape in (own.taken | own.given).items():
                if name == STATE and name in section and owners[number] != number:
                    places[number][name] = places[owners[number]][name]
                elif name in section:
                    places[number][name] = slice(end, end + math.prod(shape))
                    end = _padded(end + math.prod(shape))
        ends.append(end)
    return places, ends


def _moves(kept: Iterable[dict[str, slice]]) -> list[tuple[int, int, int]]:
    """Target, source and length of the copies from next states to states. Neighbours go in one."""
    moves: list[tuple[int, int, int]] = []
    for places in kept:
        target, source = places[STATE].start, places[NEXT_STATE].start
        floats = _padded(places[STATE].stop - target)
        if moves and target - moves[-1][0] == source - moves[-1][1] == moves[-1][2]:
            target, source, before = moves.pop()
            floats += before
        moves.append((target, source, floats))
    return moves


class GpuBatch:
    """See `BatchRunner`. The caller's state arrays stay current, and it may write into them between runs."""

    def __init__(self, engines: Sequence[Context], columns: Sequence[np.ndarray], states: Sequence[np.ndarray]) -> None:
        self._engines, self._columns, self._states = list(engines), list(columns), list(states)
        first_readers: dict[int, int] = {}
        self._owners = [first_readers.setdefault(state.ctypes.data, number) for number, state in enumerate(states)]
        self._with_state = [number for number in first_readers.values() if states[number].size]
        ends = np.cumsum([engine.shapes.sensors for engine in engines]).tolist()
        self._slots = [slice(end - engine.shapes.sensors, end) for engine, end in zip(engines, ends, strict=True)]
        self._launcher: Launcher | None = None
        self._is_device_current = False

    def run(self, windows: np.ndarray, actions: np.ndarray, phases: np.ndarray, results: np.ndarray) -> bool:
        before = [self._states[number].copy() for number in self._with_state] if len(windows) > 1 else []
        try:
            for row, own_actions in enumerate(actions.tolist()):
                if any(own_actions):
                    self._run_tick(windows[row], own_actions, phases[row], results[row])
        except EngineError:
            self._is_device_current = False
            for number, values in zip(self._with_state, before, strict=False):
                self._states[number][:] = values
            raise
        kept = [self._states[number] for number in self._with_state]
        return all(np.isfinite(array).all() for array in (results, *kept))

    def _run_tick(self, windows: np.ndarray, actions: list[int], phases: np.ndarray, results: np.ndarray) -> None:
        if self._launcher is None or not self._launcher.is_open:
            self._launcher, self._is_device_current = Launcher(self._engines, self._owners), False
        tensors = self._launcher.tensors
        due = tuple(number for number, action in enumerate(actions) if action != SKIP)
        kept = tuple(number for number in due if actions[number] == RUN_AND_KEEP and self._states[number].size)
        for number in due:
            tensors[number][INPUT][:] = windows[self._columns[number]].ravel()
            if PHASE in tensors[number]:
                tensors[number][PHASE][0] = phases[number]
        self._launcher.run(Launch(due, kept, self._take_changed_states(tensors), bool(kept)))
        self._is_device_current = True
        for number in due:
            for row, name in enumerate((OUTPUT, SPREAD, NOVELTY)):
                if name in tensors[number]:
                    results[row, self._slots[number]] = tensors[number][name]
        for number in kept:
            self._states[number][:] = tensors[number][STATE][:] = tensors[number][NEXT_STATE]

    def _take_changed_states(self, tensors: list[dict[str, np.ndarray]]) -> bool:
        """A correction, a restore or a cold start shows as a difference from the pinned twin. Gives whether one did."""
        for number in self._with_state:
            if tensors[number][STATE].tobytes() != self._states[number].tobytes():
                tensors[number][STATE][:] = self._states[number]
                self._is_device_current = False
        return not self._is_device_current
