"""One graph on its engine: from windows to estimates, whatever the engine does."""

import logging
import math

import numpy as np

from edgevs_runtime.base.errors import first_line
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.engines import open_engine
from edgevs_runtime.serving.readings import OUT_OF_RANGE, Health, least_half_width, status_of

log = logging.getLogger("edgevs")
_REOPEN_EVERY = 100  # failed readings of an engine


class LoadedPass:
    def __init__(self, bundle: Bundle, graph: Graph, engine: str) -> None:
        self.bundle, self.graph, self.engine = bundle, graph, open_engine(bundle, graph, engine)
        self.columns = np.zeros(0, np.intp)  # of its inputs, among the dispatcher's
        self.failures = 0
        self._messages = [bundle.manifest.inputs[name].signal.message or name for name in graph.inputs]

    def judge(self, all_states: np.ndarray) -> Health:
        states = all_states.take(self.columns).tobytes()
        faults = tuple(name for name, state in zip(self.graph.inputs, states, strict=True) if state >= OUT_OF_RANGE)
        least = [least_half_width(output.interval, states, self._messages) for output in self.graph.outputs]
        return Health(status_of(states), faults, least)

    def estimate(self, windows: np.ndarray) -> list[float] | None:
        try:
            if self.failures % _REOPEN_EVERY == 2:
                broken, self.engine = self.engine, open_engine(self.bundle, self.graph, self.engine.name)
                broken.close()
            windows.take(self.columns, 0, self.engine.window, "clip")
            estimates: list[float] = self.engine.run().tolist()
            if not math.isfinite(sum(estimates)):
                raise ArithmeticError("its output is not a finite number")
        except Exception as error:  # whatever an engine does, the other sensors go on
            if not self.failures:
                log.error(
                    "%s is unavailable until its engine works again: %s",
                    self.graph.outputs[0].sensor,
                    first_line(error),
                )
            self.failures += 1
            return None
        if self.failures:
            log.info("the engine of %s works again", self.graph.outputs[0].sensor)
            self.failures = 0
        return estimates
