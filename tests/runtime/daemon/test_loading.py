"""Engines that are slow to open must hold up neither the readings, nor the watchdog, nor the start."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import CURRENT, TEMPERATURE, TORQUE, fake_gpu, wait_for
from support.live import Rig

import edgevs
from edgevs_runtime import engines
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.daemon import config, loading, prebuilding
from edgevs_runtime.daemon.control import server
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine
from edgevs_runtime.serving import passes


class SlowEngines:
    """Every engine but the processor's takes until `finish` is set to open, and is then the CPU's."""

    def __init__(self, monkeypatch):
        self.begun, self.finish, self.failure = threading.Event(), threading.Event(), None
        monkeypatch.setattr(passes, "open_engine", self._open)

    def _open(self, bundle, graph, name):
        if name not in ("cpu", engines.ON_PROCESSOR):
            self.begun.set()
            assert self.finish.wait(30), "the loop is waiting for an engine"
            if self.failure:
                raise self.failure
        return engines.open_engine(bundle, graph, "cpu")


@pytest.fixture
def systemd(tmp_path, monkeypatch):
    """Gives what has been sent to it since the last call."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(str(tmp_path / "notify"))
        listener.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
        monkeypatch.setenv("WATCHDOG_USEC", "3")

        def heard():
            messages = []
            while True:
                try:
                    messages.append(listener.recv(99).decode())
                except BlockingIOError:
                    return messages

        yield heard


@pytest.fixture
def served(bundle, tmp_path):
    rig = Rig(bundle, control=config.Control(socket=str(tmp_path / "control")))
    yield rig, edgevs.Client(tmp_path / "control")
    rig.daemon.close()


def test_readings_the_watchdog_and_other_clients_go_on_while_a_sensor_is_added(systemd, served, bundle, monkeypatch):
    (rig, client), undisturbed = served, Rig(bundle)
    assert rig.run(3) == undisturbed.run(3)
    slow = SlowEngines(monkeypatch)
    with ThreadPoolExecutor(1) as pool:
        added = pool.submit(client.add, "BatteryCurrent", 5)
        rig.until(slow.begun.is_set)
        systemd()
        ours = rig.run(2)
        assert "WATCHDOG=1" in systemd() and ours == undisturbed.run(2)
        assert rig.ask(client.sensors)[CURRENT] == 0 and not added.done()
        slow.finish.set()
        rig.until(added.done)
    assert added.exception() is None and rig.ask(client.sensors) == {TORQUE: 10, CURRENT: 5, TEMPERATURE: 0}
    after = rig.run(2)
    assert [reading for reading in after if reading.sensor == TORQUE] == undisturbed.run(2) and len(after) == 30


def test_an_engine_that_fails_to_open_is_the_clients_error_and_changes_nothing(served, monkeypatch):
    (rig, client), slow = served, SlowEngines(monkeypatch)
    slow.failure = MemoryError("the GPU is full")
    slow.finish.set()
    with pytest.raises(edgevs.EdgevsError, match="the GPU is full"):
        rig.ask(lambda: client.add("MotorTemp"))
    assert {reading.sensor for reading in rig.run(1)} == {TORQUE}


def test_changes_that_outlast_a_clients_patience_are_still_made_and_in_order(served, monkeypatch):
    (rig, client), slow = served, SlowEngines(monkeypatch)
    wait = server._wait_for
    with monkeypatch.context() as patch:
        patch.setattr(server, "_wait_for", lambda change: wait(change, 0))
        for change in (
            lambda: client.add("MotorTemp"),
            lambda: client.add("BatteryCurrent"),
            lambda: client.drop("MotorTemp"),
        ):
            with pytest.raises(edgevs.EdgevsError, match="makes the change after that"):
                rig.ask(change)
    slow.finish.set()
    rig.ask(lambda: client.drop("Torque"))
    assert {reading.sensor for reading in rig.run(1)} == {CURRENT}


def test_auto_is_ready_on_the_cpu_and_tries_a_gpu_meanwhile(systemd, bundle, monkeypatch, caplog):
    caplog.set_level("INFO", "edgevs")
    undisturbed, slow, prebuilt = Rig(bundle, engine="cpu"), SlowEngines(monkeypatch), []
    monkeypatch.setattr(engines, "trials", lambda *_: ["cpu", "ort-tensorrt"])
    monkeypatch.setattr(
        loading, "prebuild", lambda _, engine, graphs: prebuilt.extend((engine, g.file) for g in graphs)
    )
    systemd()
    rig = Rig(bundle)
    assert systemd() == ["READY=1"] and not prebuilt
    assert rig.run(1) == undisturbed.run(1)
    rig.until(slow.begun.is_set)
    assert prebuilt == [("ort-tensorrt", "Shaft.Torque.onnx"), ("ort-tensorrt", "Shaft.Torque.level1.onnx")]
    assert rig.run(3) == undisturbed.run(3)
    slow.finish.set()
    rig.until(lambda: "the GPU has been tried" in caplog.text)
    assert rig.run(3) == undisturbed.run(3)


def test_auto_builds_nothing_for_the_gpu_where_the_graphs_are_small(bundle, monkeypatch, caplog):
    caplog.set_level("INFO", "edgevs")
    asked, prebuilt = fake_gpu.install_providers(monkeypatch), []
    monkeypatch.setattr(loading, "prebuild", lambda _, engine, graphs: prebuilt.extend(graphs))
    assert Rig(bundle).run(2) and not prebuilt and "GPU" not in caplog.text
    assert all(providers == ["CPUExecutionProvider"] for providers in asked)


def test_systemd_is_asked_to_wait_for_a_gpu_engine_that_was_named(systemd, bundle, monkeypatch):
    SlowEngines(monkeypatch).finish.set()
    Rig(bundle, engine="cuda")
    assert systemd() == ["EXTEND_TIMEOUT_USEC=1800000000", "READY=1"]


def test_another_process_opens_the_engines_first(own_bundle):
    bundle = Bundle(own_bundle)
    assert prebuilding.prebuild(bundle, "cpu", bundle.levels(TORQUE))
    assert not prebuilding.prebuild(bundle, "no such engine", bundle.levels(TORQUE))


def test_every_engine_is_closed_when_the_daemon_ends(bundle, monkeypatch):
    rig, closed = Rig(bundle), []
    monkeypatch.setattr(OnnxRuntimeEngine, "close", lambda engine: closed.append(engine))
    rig.daemon.close()
    wait_for(lambda: len(closed) == 2)
