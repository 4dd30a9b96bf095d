"""The one interface of all engines."""

from typing import Protocol

import numpy as np

from edgevs_runtime.base.errors import EdgevsError

INPUT, OUTPUT = "window", "estimate"


class Engine(Protocol):
    """Runs one graph on buffers that it allocated once."""

    name: str
    window: np.ndarray  # (input, feature) float32: fill it, then call `run`

    def run(self) -> np.ndarray:
        """(output,) float32, valid until the next run."""
        ...

    def close(self) -> None: ...


class EngineError(EdgevsError):
    """An engine cannot be built, loaded or run here."""
