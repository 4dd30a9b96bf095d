"""One graph on its engine: from windows to estimates, whatever the engine does."""

import logging
import math
from typing import NamedTuple

import numpy as np

from edgevs_runtime.base.errors import first_line
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.engines import open_engine
from edgevs_runtime.serving.intervals import least_half_width
from edgevs_runtime.serving.readings import Status
from edgevs_runtime.serving.status import Condition, judge

log = logging.getLogger("edgevs")
_REOPEN_EVERY = 100  # failed readings of an engine


class Verdict(NamedTuple):
    status: Status
    faults: tuple[str, ...]
    least_half_widths: list[float]  # by output


class LoadedPass:
    def __init__(self, bundle: Bundle, graph: Graph, engine: str) -> None:
        self.bundle, self.graph, self.engine = bundle, graph, open_engine(bundle, graph, engine)
        self.columns = np.zeros(0, np.intp)  # of its inputs, among the dispatcher's
        self.failures = 0
        self._messages = [bundle.manifest.inputs[name].signal.message or name for name in graph.inputs]

    def judge(self, all_conditions: np.ndarray) -> Verdict:
        status, at_fault = judge([Condition(code) for code in all_conditions[self.columns].tolist()])
        faults = tuple(name for name, is_at_fault in zip(self.graph.inputs, at_fault, strict=True) if is_at_fault)
        least = [least_half_width(output.interval, at_fault, self._messages) for output in self.graph.outputs]
        return Verdict(status, faults, least)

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
