"""What a reading costs, beside the unpruned model, LightGBM and the paper's LSTM, in one run.

taskset -c 0 python benchmarks/cost.py MODEL BUNDLE CANDUMP_FOLDER DBC CANDIDATES
"""

import sys
from pathlib import Path

import can
import lightgbm
import numpy as np
import torch
from peers import cantools_messages, decode_plainly, seconds

import edgevs
from edgevs.exporting.folding import cheapest_pass
from edgevs.model.stored import Trained
from edgevs_exporters.onnx_graph import to_onnx
from edgevs_runtime import engines
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine
from edgevs_runtime.recordings.drives import open_drives
from edgevs_runtime.serving.dispatcher import Dispatcher

model, bundle, folder, dbc = map(Path, sys.argv[1:5])
candidates, opened, random = int(sys.argv[5]), Bundle(bundle), np.random.default_rng(0)
period, logs = opened.manifest.period_us, sorted(folder.iterdir())


def show(what: str, took: float) -> None:
    print(f"{what}: {1000 * took:.4f} ms, {took / reading:.2f} times a reading")


def engine_time(module: torch.nn.Module, shape: tuple[int, int]) -> float:
    engine = OnnxRuntimeEngine(to_onnx(module, np.ones(shape, np.float32)), Shapes(*shape, 1))
    engine.window[...] = 1
    return float(np.median(engines.latencies(engine, 200)))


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


# Tick by tick, as the daemon goes, where every sensor has its inputs.
dispatcher = Dispatcher(opened, "cpu")
dispatcher.request(dict.fromkeys(opened.manifest.sensors))
ticks = []
for drive in open_drives(logs, []):
    drive.adopt(opened.manifest.signals, {})
    ticks += [tick for block in drive.ticks(dispatcher.inputs, period) for tick in block.parts(1)]
ticks = [tick for tick in ticks if all(r.value is not None for r in dispatcher.step(tick))][:1000]
calls = [each.engine.run for each in dispatcher._passes.values()] * 50
pairs = [  # short and in turn, so that a busy machine slows both alike
    (
        seconds(lambda start=start: [dispatcher.step(tick) for tick in ticks[start : start + 50]], 1),
        seconds(lambda: [run() for run in calls], 1),
    )
    for start in [*range(0, len(ticks) - 49, 50)] * 5
]
reading, bare = np.median(pairs, axis=0) / len(calls)
show(f"a reading from tick to value, {len(opened.manifest.sensors)} sensors", reading)
print(f"the bare engine call: {1000 * bare:.4f} ms; a reading is {reading / bare:.2f} times that")

trained = Trained.load(model).model
sensor, names = trained.wiring.sensors[0], [f"signal{n}" for n in range(candidates)]
dense = trained.rewired(trained.wiring.with_inputs({sensor: names}))
show(
    f"the same model unpruned, {candidates} inputs",
    engine_time(cheapest_pass(dense, [sensor], names), (candidates, opened.manifest.window.features)),
)
features = random.normal(size=(3000, 4 * candidates)).astype(np.float32)
trees = lightgbm.train(
    {"verbose": -1, "num_threads": 1, "max_bin": 15, "feature_fraction": 0.05},
    lightgbm.Dataset(features, features[:, :9].sum(1)),
    300,
)
show(
    "LightGBM, 300 trees, one row, features not counted",
    seconds(lambda: trees.predict(features[:1], num_threads=1), 500),
)
show("a step of the paper's LSTM", engine_time(LstmStep(), (1, 1713)))

messages, recorded = (
    cantools_messages(dbc),
    sum(len(d.times) for d in edgevs.replay(logs, bundle).drives) * period / 1e6,
)
ours = seconds(lambda: edgevs.replay(logs, bundle))
theirs = seconds(lambda: [decode_plainly(can.LogReader(log), messages) for log in logs], 1)
print(
    f"replay: {ours:.2f} s, {recorded / ours:.0f} times real time; python-can with cantools only decoding: "
    f"{theirs:.2f} s"
)
