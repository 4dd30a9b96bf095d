"""Graphs on their engines: opening them, running them, and carrying on whatever an engine does."""

import logging
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import Executor, Future

import numpy as np

from edgevs_runtime.base.errors import counted, first_line
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.engines import open_engine
from edgevs_runtime.engines.base import Engine

log = logging.getLogger("edgevs")
ESTIMATE, SPREAD, NOVELTY = range(3)  # the rows of a run's results
_REOPEN_FIRST, _REOPEN_EVERY = 2, 100  # failed runs of an engine


class LoadedPass:
    """With `background`, engines are reopened and closed there, since that can take seconds."""

    def __init__(self, bundle: Bundle, graph: Graph, engine: str, background: Executor | None) -> None:
        self.bundle, self.graph, self._background = bundle, graph, background
        self.engine = open_engine(bundle, graph, engine)
        self.failures = 0  # in a row
        self._reopening: Future[Engine] | None = None

    def run(self, windows: np.ndarray, columns: np.ndarray, state: np.ndarray, phase: float, out: np.ndarray) -> None:
        """Fill `out`, which is (3, output). It raises whatever the engine raises."""
        if self.failures:
            self._revive()
        engine = self.engine
        windows.take(columns, 0, engine.window, "clip")
        if self.graph.memory:
            engine.state[:] = state
            engine.phase[0] = phase
        out[ESTIMATE] = engine.run()
        if self.graph.has_doubt:
            out[SPREAD] = engine.spread
            out[NOVELTY] = engine.novelty

    def failed(self, error: Exception) -> None:
        if not self.failures:
            sensor = self.graph.outputs[0].sensor
            log.error("%s is unavailable until its engine works again: %s", sensor, first_line(error))
        self.failures += 1

    def worked(self) -> None:
        if self.failures:
            log.info("the engine of %s works again", self.graph.outputs[0].sensor)
            self.failures = 0

    def _revive(self) -> None:
        arguments = self.bundle, self.graph, self.engine.name
        if self._reopening is None and self.failures % _REOPEN_EVERY == _REOPEN_FIRST:
            if self._background is None:
                self._replace_engine(open_engine(*arguments))
                return
            self._reopening = self._background.submit(open_engine, *arguments)
        if self._reopening is not None:
            if not self._reopening.done():
                raise TimeoutError("it is being opened again")
            reopened, self._reopening = self._reopening, None
            self._replace_engine(reopened.result())

    def _replace_engine(self, engine: Engine) -> None:
        broken, self.engine = self.engine, engine
        self._close(broken)

    def close(self) -> None:
        if self._reopening is not None:
            self._reopening.add_done_callback(_close_reopened)
        self._close(self.engine)

    def _close(self, engine: Engine) -> None:
        if self._background is None:
            engine.close()
            return
        try:
            self._background.submit(engine.close)
        except RuntimeError:  # it has been shut down
            engine.close()


def _close_reopened(reopening: "Future[Engine]") -> None:
    if not reopening.cancelled() and reopening.exception() is None:
        reopening.result().close()


class Passes(dict[str, LoadedPass]):
    """The passes in use, by their files."""

    def __init__(self, bundle: Bundle, engine: str, background: Executor | None) -> None:
        self._bundle, self._engine, self._background = bundle, engine, background
        self._parked: dict[str, LoadedPass] = {}

    def prepare(self, graphs: Iterable[Graph]) -> None:
        """Open those that are not open, for `use`. Another thread may run the passes meanwhile."""
        opened: dict[str, LoadedPass] = {}
        try:
            for graph in graphs:
                if graph.file not in self and graph.file not in self._parked:
                    opened[graph.file] = LoadedPass(self._bundle, graph, self._engine, self._background)
        except BaseException:
            for each in opened.values():
                each.close()
            raise
        self._parked |= opened
        for name, count in Counter(each.engine.name for each in opened.values()).items():
            log.info("engine %s runs %s (self-check passed)", name, counted(count, "graph"))

    def use(self, graphs: list[Graph]) -> None:
        """Exactly these from now on. If one cannot be opened, nothing changes."""
        self.prepare(graphs)
        self.update(self._parked)
        self._parked = {}
        for file in self.keys() - {graph.file for graph in graphs}:
            self.pop(file).close()
