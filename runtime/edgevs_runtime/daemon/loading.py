"""Changing what is served while readings go on. A worker does the slow part of a change, and the loop the last step."""

import logging
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from functools import partial

from edgevs_runtime import engines
from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Manifest
from edgevs_runtime.daemon.background import Worker
from edgevs_runtime.daemon.config import Config, parse_rates
from edgevs_runtime.daemon.prebuilding import BUILDS_WHEN_OPENED, prebuild
from edgevs_runtime.serving.pipeline import Pipeline, live_buses

log = logging.getLogger("edgevs")
_MOST_WAITING = 256

Rates = Mapping[str, float | None]
LastStep = Callable[[], None]
Change = Callable[[], LastStep]


class Loader:
    """Changes are made one at a time and in order, so each sees the pipeline as the one before left it."""

    def __init__(self, config: Config, channels: Sequence[str], on_change: Callable[[], None]) -> None:
        self._config, self._channels, self._on_change = config, list(channels), on_change
        self._worker = Worker("load")
        self._waiting: deque[tuple[Change, Future[None]]] = deque()
        self._preparing: Future[LastStep] | None = None
        try:
            self.pipeline = self._load_first()
        except BaseException:
            self._worker.close()
            raise

    def add(self, sensor: str, rate: float | None) -> Future[None]:
        return self._ask(lambda: self._prepare_request(self.pipeline.rates | {sensor: rate}, self.pipeline.watched))

    def drop(self, sensor: str) -> Future[None]:
        def prepare() -> LastStep:
            rates = {name: rate for name, rate in self.pipeline.rates.items() if name != sensor}
            return self._prepare_request(rates, [name for name in self.pipeline.watched if name != sensor])

        return self._ask(prepare)

    def reload(self, check: Callable[[Manifest], None]) -> None:
        """Read the bundle again. `check` raises if it is no good."""

        def prepare() -> LastStep:
            bundle = Bundle(self._config.bundle)
            check(bundle.manifest)
            return self._prepare_replacement(bundle)

        self._ask_and_log(prepare, f"reloaded {self._config.bundle}", "keeping the old bundle")

    def follow(self) -> None:
        """Called at each turn of the loop."""
        if self._preparing is not None and self._preparing.done():
            prepared, self._preparing = self._preparing, None
            self._finish(prepared, self._waiting.popleft()[1])
        if self._preparing is None and self._waiting:
            self._preparing = self._worker.submit(self._waiting[0][0])

    def close(self) -> None:
        self._worker.submit(self.pipeline.dispatcher.close)
        self._worker.close()

    def _load_first(self) -> Pipeline:
        """Trying a GPU's engines can take minutes, so `auto` starts on the processor and tries them meanwhile."""
        config, bundle = self._config, Bundle(self._config.bundle)
        rates = parse_rates(config.sensors)
        served = {name for request in rates for name in bundle.sensor_names(request)}
        rates |= {name: None for name in bundle.sensor_names(config.correct) if name not in served}
        trials = {name for graph in bundle.manifest.graphs for name in engines.trials(bundle, graph)}
        if config.engine != "auto" or trials.isdisjoint(engines.GPU_ENGINES):
            return self._load(bundle, config.engine, rates, config.watch)
        pipeline = self._load(bundle, engines.ON_PROCESSOR, rates, config.watch)
        self._ask_and_log(partial(self._prepare_replacement, bundle), "the GPU has been tried", "staying on the CPU")
        return pipeline

    def _load(self, bundle: Bundle, engine: str, rates: Rates, watch: Sequence[str]) -> Pipeline:
        config = self._config
        given = {channel.bus: channel.name for channel in config.channel if channel.bus}
        buses = live_buses(bundle, given, self._channels)
        for name in bundle.sensor_names(config.correct):
            if bundle.manifest.sensors[name].signal.layout is None:
                raise EdgevsError(f"--correct {name}: it is on no bus. Give its value with: edgevs sensor correct")
        pipeline = Pipeline(
            bundle,
            engine,
            buses,
            all_levels=True,
            false_alarms=config.false_alarms,
            background=self._worker,
            correct=config.correct,
        )
        _prebuild_for(bundle, engine, [*rates, *(name for name in watch if name != "all")])
        pipeline.request(rates, watch)
        return pipeline

    def _prepare_request(self, rates: Rates, watch: Sequence[str]) -> LastStep:
        pipeline = self.pipeline
        _prebuild_for(pipeline.bundle, self._config.engine, [name for name in rates if name not in pipeline.rates])
        pipeline.prepare(rates, watch)
        return partial(pipeline.request, rates, watch)

    def _prepare_replacement(self, bundle: Bundle) -> LastStep:
        old = self.pipeline
        new = self._load(bundle, self._config.engine, old.rates, old.watched)

        def replace() -> None:
            new.inherit(old)
            self.pipeline = new
            self._worker.submit(old.dispatcher.close)

        return replace

    def _ask(self, change: Change) -> Future[None]:
        outcome: Future[None] = Future()
        if len(self._waiting) >= _MOST_WAITING:
            outcome.set_exception(EdgevsError(f"{_MOST_WAITING} changes are waiting for an engine. Try again later"))
        else:
            self._waiting.append((change, outcome))
        return outcome

    def _ask_and_log(self, change: Change, if_done: str, if_failed: str) -> None:
        def tell(outcome: Future[None]) -> None:
            if error := outcome.exception():
                log.error("%s: %s", if_failed, error)
            else:
                log.info("%s", if_done)

        self._ask(change).add_done_callback(tell)

    def _finish(self, prepared: Future[LastStep], outcome: Future[None]) -> None:
        try:
            last_step = prepared.result()
            last_step()
        except Exception as error:  # whatever is wrong with the change, what is being served works
            outcome.set_exception(error if isinstance(error, EdgevsError) else EdgevsError(first_line(error)))
        else:
            self._on_change()
            outcome.set_result(None)


def _prebuild_for(bundle: Bundle, engine: str, requests: Sequence[str]) -> None:
    if engine not in ("auto", BUILDS_WHEN_OPENED):
        return
    sensors = [sensor for request in requests for sensor in bundle.sensor_names(request)]
    graphs = [graph for sensor in sensors for graph in bundle.levels(sensor)]
    if engine == "auto":
        graphs = [graph for graph in graphs if BUILDS_WHEN_OPENED in engines.trials(bundle, graph)]
    prebuild(bundle, BUILDS_WHEN_OPENED, graphs)
