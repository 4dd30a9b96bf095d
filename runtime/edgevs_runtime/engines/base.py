"""The one interface of all engines, and the tensors of a graph."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.manifest import Graph, Manifest

INPUT, STATE, PHASE = "window", "state", "phase"
OUTPUT, SPREAD, NOVELTY, NEXT_STATE = "estimate", "spread", "novelty", "next_state"
SKIP, RUN, RUN_AND_KEEP = range(3)  # what an engine of a batch does at a tick
Tensors = dict[str, tuple[int, ...]]


class EngineError(EdgevsError):
    """An engine cannot be built, loaded or run here."""


@dataclass(frozen=True)
class Shapes:
    """The sizes of a graph's tensors, which are all float32."""

    inputs: int
    features: int
    sensors: int
    state: int = 0  # 0 for a graph without memory
    has_doubt: bool = False

    @staticmethod
    def of(manifest: Manifest, graph: Graph) -> "Shapes":
        state = graph.memory.size if graph.memory else 0
        return Shapes(len(graph.inputs), manifest.window.features, len(graph.outputs), state, graph.has_doubt)

    @property
    def taken(self) -> Tensors:
        tensors: Tensors = {INPUT: (1, self.inputs, self.features)}
        if self.state:
            tensors |= {STATE: (1, self.state), PHASE: (1, 1)}
        return tensors

    @property
    def given(self) -> Tensors:
        names = [OUTPUT, SPREAD, NOVELTY] if self.has_doubt else [OUTPUT]
        tensors: Tensors = dict.fromkeys(names, (1, self.sensors))
        if self.state:
            tensors[NEXT_STATE] = (1, self.state)
        return tensors


def _zeros(count: int) -> np.ndarray:
    return np.zeros(count, np.float32)


class Engine(ABC):
    """Runs one graph on float32 buffers that it allocated once. Write into them; never replace them.

    A run changes no input, so `state` stays until the caller copies `next_state` into it. The buffer of a tensor that
    the graph does not have is empty, except `phase`, which can always be set.
    """

    name: str

    def __init__(self, shapes: Shapes, zeros: Callable[[int], np.ndarray] = _zeros) -> None:
        """All buffers lie in one block: window, state, phase, estimate, spread, novelty, next state."""
        self.shapes = shapes
        doubts = shapes.sensors if shapes.has_doubt else 0
        sizes = [shapes.inputs * shapes.features, shapes.state, 1, shapes.sensors, doubts, doubts, shapes.state]
        self.block = zeros(sum(sizes))
        ends = np.cumsum(sizes)
        window, self.state, self.phase, *outputs = np.split(self.block, ends[:-1])
        self.window = window.reshape(shapes.inputs, shapes.features)
        self.estimate, self.spread, self.novelty, self.next_state = outputs
        self.results = self.block[ends[2] : ends[5]]  # the estimates, then the spreads, then the novelties
        self.phase[0] = 1

    def buffers(self, tensors: Tensors) -> dict[str, np.ndarray]:
        """Views of the buffers, in the graph's own shapes."""
        views = {name: getattr(self, name) for name in tensors}
        assert all(views[name].size == math.prod(shape) for name, shape in tensors.items())
        return {name: views[name].reshape(shape) for name, shape in tensors.items()}

    @abstractmethod
    def run(self) -> np.ndarray:
        """Fill all outputs, and give `estimate`. They are valid until the next run."""

    @abstractmethod
    def close(self) -> None: ...


class BatchRunner(Protocol):
    """Many engines over many ticks, in one call. It reads and writes the states that it was opened with, in place."""

    def run(self, windows: np.ndarray, actions: np.ndarray, phases: np.ndarray, results: np.ndarray) -> bool:
        """Fill `results`, and say whether they and the kept states are all finite.

        `windows` are (tick, signal, feature); `actions` (uint8) and `phases` are (tick, engine). `results` are
        (tick, 3, output): estimates, spreads and novelties, with the outputs of all engines side by side. What is
        skipped, or what a graph lacks, is left as it is. All are contiguous and writable. After an EngineError, the
        states are as they were.
        """
