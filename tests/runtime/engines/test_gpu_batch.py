"""Many TensorRT engines in one launch. The calls are counted under NVIDIA's real bindings."""

import contextlib

import numpy as np
import pytest
from support import CURRENT, TEMPERATURE, TORQUE, cli, ecu, fake_gpu, stateful
from support.stub_driver import run_over_stub

import edgevs
from edgevs_exporters.gpu_check import check_gpu
from edgevs_runtime import engines
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.engines.base import RUN, RUN_AND_KEEP, SKIP, EngineError
from edgevs_runtime.engines.launching import GpuBatch


@pytest.fixture
def untrained(tmp_path, monkeypatch):
    monkeypatch.setenv("EDGEVS_CACHE", str(tmp_path / "cache"))
    return stateful.car_bundle(tmp_path / "b", memory={TORQUE: stateful.MEMORY, TEMPERATURE: stateful.MEMORY})


class Bench:
    """A cheaper torque, which reads the full one's state, and the three sensors. The same on the CPU is the measure."""

    def __init__(self, path):
        edgevs.build(path)
        bundle = Bundle(path)
        graphs = [bundle.levels(TORQUE)[1], *(bundle.levels(name)[0] for name in (TORQUE, CURRENT, TEMPERATURE))]
        self.engines, self._on_cpu = ([engines.open_engine(bundle, g, n) for g in graphs] for n in ("tensorrt", "cpu"))
        self._windows = np.concatenate([bundle.checks(graph).windows for graph in graphs], axis=1)
        edges = np.cumsum([len(graph.inputs) for graph in graphs])
        self._columns = np.split(np.arange(edges[-1]), edges[:-1])
        self.states, self._expected_states = self._cold_states(), self._cold_states()
        self.batch = engines.open_batch(self.engines, self._columns, self.states)
        self._ticks = 0

    def _cold_states(self):
        full = [np.zeros(engine.shapes.state, np.float32) for engine in self.engines[1:]]
        return [full[0], *full]

    def write(self, number, value):
        self.states[number][:] = self._expected_states[number][:] = value

    def run(self, *actions):
        """One row of actions for each tick."""
        windows = self._windows[(self._ticks + np.arange(len(actions))) % len(self._windows)]
        found = np.zeros((len(actions), 3, 4), np.float32)
        phases = np.full((len(actions), 4), 0.75, np.float32)
        assert self.batch.run(windows, np.array(actions, np.uint8), phases, found)
        expected = [self._expected(window, own) for window, own in zip(windows, actions, strict=True)]
        np.testing.assert_allclose(found, expected, 1e-5, 1e-6)
        np.testing.assert_allclose(np.concatenate(self.states), np.concatenate(self._expected_states), 1e-5, 1e-6)
        self._ticks += len(actions)

    def _expected(self, windows, actions):
        results = np.zeros((3, 4))
        for number, (engine, state) in enumerate(zip(self._on_cpu, self._expected_states, strict=True)):
            if actions[number] != SKIP:
                engine.window[...], engine.state[:], engine.phase[0] = windows[self._columns[number]], state, 0.75
                engine.run()
                results[:, number] = engine.results
            if actions[number] == RUN_AND_KEEP:
                state[:] = engine.next_state
        return results

    def close(self):
        for engine in self.engines:
            engine.close()


READ, STEP, SOME = [RUN] * 4, [RUN, RUN_AND_KEEP, RUN, RUN_AND_KEEP], [SKIP, SKIP, RUN, SKIP]


def count_calls(driver, path):
    from cuda.bindings import runtime

    found = {"bindings": runtime.__file__}

    def count(name, action):
        before = driver.counts()
        action()
        found[name] = {kind: now - before[kind] for kind, now in driver.counts().items()}

    with contextlib.closing(Bench(path)) as bench:
        bench.run(*[READ, STEP, SOME] * 3)
        for name, actions in (("read", READ), ("step", STEP), ("some", SOME), ("none", [SKIP] * 4)):
            count(name, lambda actions=actions: bench.run(actions))
        bench.write(3, 0.25)
        count("corrected", lambda: bench.run(READ))
        count("after", lambda: bench.run(READ))
    found["report"] = {finding.topic: [finding.state, finding.detail] for finding in check_gpu(path)}
    return found | {"held": driver.counts()["held"]}


def test_a_tick_is_one_copy_each_way_and_one_wait_under_the_real_bindings(untrained, tmp_path):
    ecu.need("cc")
    found = run_over_stub(count_calls, tmp_path, untrained)
    assert found["bindings"].endswith(".so") and found["held"] == 0
    for name, runs, moves in (("read", 4, 0), ("step", 4, 1), ("some", 1, 0), ("after", 4, 0)):
        once = dict.fromkeys(("to device", "to host", "waits", "graph launches"), 1)
        assert found[name].items() >= (once | {"engine runs": runs, "on device": moves, "enqueued": 0}).items()
    assert not any(found["none"].values())
    # The states go to the device only after the host has written one, and come back only when they step.
    sent = {name: found[name]["bytes to device"] for name in ("read", "step", "after", "corrected")}
    assert sent["read"] == sent["step"] == sent["after"] < sent["corrected"] and found["corrected"]["to device"] == 1
    assert found["read"]["bytes to host"] < found["step"]["bytes to host"]

    report = found["report"]
    assert report["CUDA"] == ["ok", "Orin sm87, driver for CUDA 12.6"]
    for topic in ("cpu", "native", "tensorrt fp32", "tensorrt fp16"):
        assert report[topic][0] == "ok" and report[topic][1].startswith("a tick in ")


def test_any_order_of_ticks_writes_and_single_runs_gives_the_cpus_numbers(monkeypatch, untrained):
    _, cuda = fake_gpu.install(monkeypatch, "10.3.0")
    random = np.random.default_rng(0)
    with contextlib.closing(Bench(untrained)) as bench:
        for event in random.random(150):
            if event < 0.15:
                bench.write(random.choice([1, 3]), random.choice([0, 0.5]))
            elif event < 0.2:
                bench.engines[random.integers(4)].run()
            bench.run(*random.integers(0, [2, 3, 2, 3], (random.integers(1, 4), 4)))
    assert cuda.launches > 20 and cuda.held() == 0


def test_a_failure_leaves_the_states_as_they_were(monkeypatch, untrained):
    _, cuda = fake_gpu.install(monkeypatch, "10.3.0")
    bench = Bench(untrained)
    bench.run(STEP, STEP)
    wait, statuses = cuda.cudaStreamSynchronize, iter([fake_gpu.OK, fake_gpu.Status.cudaErrorMemoryAllocation])
    with monkeypatch.context() as patch, pytest.raises(EngineError):
        patch.setattr(cuda, "cudaStreamSynchronize", lambda stream: (wait(stream), next(statuses))[1:])
        bench.run(STEP, STEP)
    bench.run(READ, STEP)


def test_the_report_finds_a_state_that_does_not_reach_the_gpu(monkeypatch, untrained):
    fake_gpu.install(monkeypatch, "10.3.0")
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(GpuBatch, "_take_changed_states", lambda batch, _: not batch._is_device_current)
    states = {finding.topic: finding.state for finding in check_gpu(untrained)}
    assert [states[topic] for topic in ("cpu", "native", "tensorrt fp32")] == ["ok", "absent", "problem"]
    assert not (untrained / "engines").exists()


def test_the_report_fails_without_a_gpu(untrained, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert "no engine can use one here" in cli("doctor", "--gpu", "--bundle", untrained, status=1).stdout


def test_a_replay_goes_on_with_its_states_after_a_launch_has_failed(monkeypatch, car, untrained):
    _, cuda = fake_gpu.install(monkeypatch, "10.3.0")
    edgevs.build(untrained)
    wait = cuda.cudaStreamSynchronize

    def failing_once(stream):
        (status,) = wait(stream)
        return (fake_gpu.Status.cudaErrorMemoryAllocation if cuda.launches == fails_at and next(once, 0) else status,)

    once, fails_at = iter([1]), cuda.launches + 300
    monkeypatch.setattr(cuda, "cudaStreamSynchronize", failing_once)
    on_gpu, on_cpu = (edgevs.replay(car / "new.log", untrained, engine=name) for name in ("tensorrt", "cpu"))
    assert not list(once) and cuda.held() == 0
    assert max(found.max_difference for found in edgevs.compare(on_gpu, on_cpu).values()) < 1e-3
