"""What a reading costs, beside the unpruned model, LightGBM and the paper's LSTM, in one run and in processor time.

taskset -c 0 python benchmarks/cost.py MODEL BUNDLE CANDUMP_FOLDER DBC CANDIDATES [OTHER_BUNDLE]

OTHER_BUNDLE, such as one that an earlier release made from the same logs, has its readings timed in turn with BUNDLE's.
"""

import logging
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import can
import lightgbm
import numpy as np
import peers
import torch

import edgevs
from edgevs.model.novelty import SIDES, SUMMARIES
from edgevs.model.stored import Trained
from edgevs_exporters import native
from edgevs_exporters.onnx_graph import to_onnx
from edgevs_runtime import engines
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine
from edgevs_runtime.recordings.drives import open_drives
from edgevs_runtime.serving.pipeline import Pipeline

TICKS_A_TURN, TURNS = 50, 60
NATIVE, BARE_NATIVE = "a reading with the native engine", "its bare native call"
Turn = Callable[[int], float]  # does the work of one turn, and gives the seconds for each reading in it
seconds = partial(peers.seconds, clock=time.process_time)


def readings_of(bundle: Bundle, engine: str, logs: list[Path]) -> Turn:
    """Tick by tick, as the daemon goes, over a stretch in which every sensor has its inputs."""
    pipeline, manifest = Pipeline(bundle, engine, {}), bundle.manifest
    pipeline.request(None)
    stretches = [[]]
    for drive in open_drives(logs, []):
        drive.adopt(manifest.signals, {})
        for block in drive.ticks(pipeline.dispatcher.inputs, manifest.period_us):
            for tick in block.parts(1):
                if all(reading.value is not None for reading in pipeline.step([tick])):
                    stretches[-1].append(tick)
                else:
                    stretches.append([])
        stretches.append([])
    ticks = max(stretches, key=len)

    def turn(number: int) -> float:
        start = number % (len(ticks) // TICKS_A_TURN) * TICKS_A_TURN
        if not start:
            pipeline.start_drive()
        own = ticks[start : start + TICKS_A_TURN]
        return seconds(lambda: [pipeline.step([tick]) for tick in own], 1) / len(own) / len(manifest.sensors)

    return turn


def bare_calls_of(bundle: Bundle, engine: str) -> Turn:
    graphs = [graph for graph in bundle.manifest.graphs if graph.level == 0]
    calls = [engines.open_engine(bundle, graph, engine).run for graph in graphs] * TICKS_A_TURN
    return lambda _: seconds(lambda: [run() for run in calls], 1) / len(calls)


def call_time(module: torch.nn.Module, shapes: Shapes) -> float:
    graph = to_onnx(module, np.ones((shapes.inputs, shapes.features), np.float32), shapes.state)
    engine = OnnxRuntimeEngine(graph, shapes)
    engine.window[...] = 1
    return seconds(engine.run, 200)


def unpruned_time(path: Path, candidates: int) -> float:
    """The first sensor with so many inputs. Its novelty stays as cheap as it can be."""
    trained = Trained.load(path)
    sensor, card = next(iter(trained.card.sensors.items()))
    names = [f"signal{n}" for n in range(candidates)]
    dense = trained.model.rewired(trained.model.wiring.with_inputs({sensor: names}))
    directions = np.ones((SUMMARIES * candidates, SIDES)).tolist()
    familiar = card.familiar and replace(card.familiar, directions=directions, offsets=[0.0] * SIDES)
    card = replace(card, sensor=replace(card.sensor, inputs=names), familiar=familiar)
    module = dense.served({sensor: (card, card.levels[-1])}, names, names, 1)
    features = trained.card.settings.window.features
    return call_time(module, Shapes(candidates, features, 1, module.state_size, has_doubt=familiar is not None))


def lightgbm_time(candidates: int) -> float:
    features = np.random.default_rng(0).normal(size=(3000, 4 * candidates)).astype(np.float32)
    settings = {"verbose": -1, "num_threads": 1, "max_bin": 15, "feature_fraction": 0.05}
    trees = lightgbm.train(settings, lightgbm.Dataset(features, features[:, :9].sum(1)), 300)
    return seconds(lambda: trees.predict(features[:1], num_threads=1), 500)


class LstmStep(torch.nn.Module):
    """Four layers of 512 on 1,713 inputs. Its state is taken from the input, so that nothing folds away."""

    def __init__(self) -> None:
        super().__init__()
        self.gates = torch.nn.ModuleList(torch.nn.Linear(inputs + 512, 4 * 512) for inputs in (1713, 512, 512, 512))

    def forward(self, window: torch.Tensor) -> torch.Tensor:
        below, state = window[:, 0], window[:, 0, :512]
        for gates in self.gates:
            write, keep, new, show = gates(torch.cat([below, state], 1)).chunk(4, 1)
            below = show.sigmoid() * (keep.sigmoid() * state + write.sigmoid() * new.tanh()).tanh()
        return below.sum(1, keepdim=True)


def compare_replays(bundle: Bundle, logs: list[Path], dbc: Path) -> None:
    ticks = sum(len(drive.times) for drive in edgevs.replay(logs, bundle.path).drives)
    recorded = ticks * bundle.manifest.period_us / 1e6
    for engine in ("cpu", "native"):
        took = seconds(partial(edgevs.replay, logs, bundle.path, engine=engine))
        print(f"replay with {engine}: {took:.2f} s, {recorded / took:.0f} times real time")
    messages = peers.cantools_messages(dbc)
    took = seconds(lambda: [peers.decode_plainly(can.LogReader(log), messages) for log in logs], 1)
    print(f"python-can with cantools, only decoding: {took:.2f} s")


def main(model: str, path: str, folder: str, dbc: str, candidates: str, other: str | None = None) -> None:
    logging.disable(logging.WARNING)  # each replay would repeat what it finds wrong with the drives
    bundle, logs = Bundle(path), sorted(Path(folder).iterdir())
    native.build(path)
    reading = f"a reading from tick to value, one of {len(bundle.manifest.sensors)} sensors"
    turns = {
        reading: readings_of(bundle, "cpu", logs),
        "its bare engine call": bare_calls_of(bundle, "cpu"),
        NATIVE: readings_of(bundle, "native", logs),
        BARE_NATIVE: bare_calls_of(bundle, "native"),
    }
    if other:
        native.build(other)
        turns[f"a reading of {other}"] = readings_of(Bundle(other), "cpu", logs)
        turns["that with the native engine"] = readings_of(Bundle(other), "native", logs)
    # Short and in turn, so that a busy machine slows all alike.
    rounds = [[turn(number) for turn in turns.values()] for number in range(TURNS)]
    costs = dict(zip(turns, np.median(rounds, axis=0), strict=True))
    in_c, bare = (1e6 * len(bundle.manifest.sensors) * costs[what] for what in (NATIVE, BARE_NATIVE))
    print(f"a tick on the native engine: {in_c:.1f} µs, {in_c / bare:.2f} times its engine calls of {bare:.1f} µs")
    costs[f"the call of the same model unpruned, {candidates} inputs"] = unpruned_time(Path(model), int(candidates))
    costs["LightGBM, 300 trees, one row, features not counted"] = lightgbm_time(int(candidates))
    costs["a step of the paper's LSTM"] = call_time(LstmStep(), Shapes(1, 1713, 1))
    for what, took in costs.items():
        print(f"{what}: {1000 * took:.4f} ms, {took / costs[reading]:.2f} times a reading")
    compare_replays(bundle, logs, Path(dbc))


if __name__ == "__main__":
    main(*sys.argv[1:])
