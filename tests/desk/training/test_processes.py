"""Training in several processes, and in one that is killed."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
from support import EDGEVS, TORQUE, cli, wait_for

import edgevs


def torchrun(*arguments, cwd):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = (
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        "--local-addr=127.0.0.1",
        f"--master-port={port}",
    )
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(
        [sys.executable, *launch, *arguments],
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done


def test_two_processes_have_the_gradients_of_one(car, tmp_path):
    torchrun(Path(__file__).with_name("gradients_in_a_cluster.py"), car, cwd=tmp_path)
    for rank in (0, 1):
        together, alone = np.load(tmp_path / f"{rank}.npy")
        assert np.abs(alone).max() > 1e-3 and np.allclose(together, alone, atol=1e-6)


def test_a_model_of_two_processes_exports_and_replays(car, tmp_path):
    done = torchrun(
        "-m",
        "edgevs",
        "train",
        car / "logs",
        "--dbc",
        car / "car.dbc",
        "--sensors",
        "Torque,MotorTemp",
        "--steps",
        "100",
        cwd=tmp_path,
    )
    assert done.stdout.count("Root mean square") == 1
    edgevs.export(tmp_path / "model", out=tmp_path / "b")
    assert edgevs.replay(car / "new.log", tmp_path / "b").scores[TORQUE].r2 > 0.8


def test_a_killed_training_spares_the_old_model_and_resumes_to_the_same_one(car, model, tmp_path, monkeypatch):
    monkeypatch.setenv("EDGEVS_CACHE", str(tmp_path / "cache"))
    command = (
        "train",
        car / "logs",
        "--dbc",
        car / "car.dbc",
        "--sensors",
        "Torque,MotorTemp",
        "--steps",
        "120",
        "--set",
        "dropout=0.1",
    )
    shutil.copytree(model, tmp_path / "model")
    process = subprocess.Popen([*EDGEVS, *command], cwd=tmp_path)
    wait_for(lambda: list(tmp_path.glob("cache/checkpoints/*/training")), 120)
    process.kill()
    process.wait()
    assert (tmp_path / "model/model.json").read_bytes() == (model / "model.json").read_bytes()
    assert "resuming training at step" in cli(*command, cwd=tmp_path).stderr
    cli(*command, "--out", "unbroken", cwd=tmp_path, afresh=True)
    assert (tmp_path / "model/model.json").read_bytes() == (
        tmp_path / "unbroken/model.json"
    ).read_bytes()  # with its checksums
    assert not list(tmp_path.glob("cache/checkpoints/*"))
