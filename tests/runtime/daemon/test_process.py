"""`edgevs run` as a process, on a serial adapter that is a pseudo-terminal."""

import contextlib
import json
import os
import shlex
import signal
import socket
import stat
import subprocess
import sys
import threading
import time
import urllib.request

import pytest
from support import CURRENT, EDGEVS, ROOT, TEMPERATURE, TORQUE, cli, wait_for
from support.live import Process

import edgevs


def test_an_adapter_missing_at_first_then_unplugged_and_back(adapter, bundle):
    adapter.unplug()
    with Process("--config", adapter.config, "--bundle", bundle, "--sensors", "Torque") as daemon:
        daemon.becomes("unavailable")
        time.sleep(2.2)
        for _ in range(2):
            adapter.plug()
            daemon.becomes("ok")
            adapter.write(b"tZZZ8junk\r")
            daemon.becomes("ok")
            adapter.unplug()
            daemon.becomes("degraded", "unavailable")
        adapter.plug()
    assert (daemon.said("Waiting for it"), daemon.said("is lost")) == (1, 2)
    assert set(daemon.readings[-1]) == {"time", "sensor", "value", "low", "high", "status", "faults"}


def test_clients_add_read_and_drop_sensors_whatever_other_clients_do(adapter, bundle):
    with (
        Process("--config", adapter.config, "--bundle", bundle, "--sensors", "Torque@5") as daemon,
        contextlib.ExitStack() as stack,
    ):
        client = edgevs.Client()
        assert stat.S_IMODE(client._path.stat().st_mode) == 0o600
        for nonsense in [b"", b'{"command": '] * 20 + [
            b"\xff\xfe\n[]\n",
            b"x" * 70_000,
            b'{"command": "add", "sensor": "Torque", "rate": -1}\n',
        ]:
            rogue = stack.enter_context(socket.socket(socket.AF_UNIX))
            rogue.connect(str(client._path))
            rogue.sendall(nonsense)
        with pytest.raises(edgevs.EdgevsError, match="Add it first"):
            client.read("MotorTemp")
        cli("sensor", "add", "MotorTemp@2")
        assert client.sensors() == {TORQUE: 5, CURRENT: 0, TEMPERATURE: 2}
        wait_for(lambda: client.read("MotorTemp").status == "ok")
        assert json.loads(cli("sensor", "read", "MotorTemp").stdout)["value"] > 0
        assert "Shaft.Torque" in run_example("ask_daemon.py", "Torque")
        cli("sensor", "drop", "Torque")
        assert "off" in cli("sensor", "list").stdout
        seen = len(daemon.readings)
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: daemon.said("reloaded") and len(daemon.readings) > seen + 2)
    assert {reading["sensor"] for reading in daemon.readings[seen:]} == {TEMPERATURE}
    assert daemon.said("no request") == 1
    assert "cannot reach a daemon" in cli("sensor", "list", status=2).stderr


def run_example(name, *arguments):
    return subprocess.check_output([sys.executable, ROOT / "examples" / name, *arguments], text=True)


def test_a_closed_pipe_and_a_full_disk_stall_nothing_and_metrics_tell(adapter, bundle, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    file = tmp_path / "readings.jsonl"
    file.symlink_to("/dev/full")
    options = "--config", adapter.config, "--bundle", bundle, "--file", file, "--metrics", port
    with Process(*options, read_stdout=False) as daemon:
        daemon.process.stdout.close()
        wait_for(lambda: daemon.said("is broken") == 2 and edgevs.Client().read("Torque").status == "ok")
        file.unlink()
        wait_for(lambda: daemon.said("file works again"))
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        lines = direct.open(f"http://127.0.0.1:{port}/metrics").read().decode().splitlines()
    metrics = {name: float(value) for name, _, value in (line.rpartition(" ") for line in lines if line[0] != "#")}
    assert metrics[f'edgevs_readings_total{{sensor="{TORQUE}",status="ok"}}'] > 0
    assert metrics['edgevs_output_losses_total{output="stdout"}'] > 0 and metrics["edgevs_latency_seconds_count"] > 0
    assert metrics[f'edgevs_frames_total{{channel="{adapter.path}"}}'] > 10
    assert daemon.said("is broken") == 2 and json.loads(file.read_text().splitlines()[-1])["value"] is not None


def test_run_ends_quietly_when_its_only_reader_has_gone(bundle):
    command = shlex.join([*EDGEVS, "run", "--bundle", str(bundle), "--interface", "virtual"])
    pipeline = ["bash", "-o", "pipefail", "-c", f"timeout 100 {command} | head -n 2"]
    done = subprocess.run(pipeline, capture_output=True, text=True, check=False)
    assert (done.returncode, len(done.stdout.splitlines())) == (0, 2)
    assert "stopped after" in done.stderr and "broken" not in done.stderr


def test_it_outlives_its_only_reader_once_a_client_has_used_it(bundle):
    with Process("--bundle", bundle, "--interface", "virtual", read_stdout=False) as daemon:
        edgevs.Client().sensors()
        daemon.process.stdout.close()
        wait_for(lambda: daemon.said("stdout is broken"))
        assert [output.is_working for output in edgevs.Client().overview().outputs] == [False]


def test_systemd_hears_of_readiness_and_gets_its_watchdog_fed(adapter, bundle, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(10)
        environment = os.environ | {"NOTIFY_SOCKET": str(tmp_path / "notify"), "WATCHDOG_USEC": "300000"}
        with Process("--config", adapter.config, "--bundle", bundle, env=environment):
            assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]


def test_a_callback_that_hangs_stalls_no_other_output(bundle, tmp_path):
    never = threading.Event()
    edgevs.run(
        bundle=bundle,
        interface="virtual",
        duration=1.5,
        stdout=False,
        file={"path": str(tmp_path / "f")},
        on_readings=lambda _: never.wait(),
    )
    never.set()
    assert len((tmp_path / "f").read_text().splitlines()) > 9


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--channel", "nosuch0", "--no-wait"], "cannot open socketcan channel nosuch0"),
        (["--interface", "socketcna"], "has no interface"),
        (["--sensors", "Torqe"], "Did you mean Shaft.Torque"),
        (["--sensors", "Torque@100"], "at most 10 Hz"),
        (["--interface", "virtual", "--publish", "0xAF"], "will not publish on 0x0B0"),
        (["--interface", "virtual", "--channel", "a", "--channel", "b"], "--channel can0=can0"),
    ],
)
def test_what_can_never_work_is_one_line(bundle, tmp_path, options, complaint):
    errors = [
        line
        for line in cli("run", "--bundle", bundle, *options, cwd=tmp_path, status=2).stderr.splitlines()
        if "self-check" not in line
    ]
    assert len(errors) == 1 and complaint in errors[0]
