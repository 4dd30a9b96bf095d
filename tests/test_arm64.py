"""ARM64, emulated. These tests download about 150 MB, and run only when asked for: make test-slow."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from support import arm64
from support.graphs import graph_of_all_operators

import edgevs
from edgevs_exporters.c_graphs import generate_native
from edgevs_exporters.native import FLAGS
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not all(map(shutil.which, arm64.TOOLS)),
        reason="it needs Debian's qemu-user, gcc-aarch64-linux-gnu and libc6-dev-arm64-cross",
    ),
]


@pytest.fixture(scope="module")
def on_arm64(tmp_path_factory):
    folder = tmp_path_factory.mktemp("arm64")
    command, environment = arm64.install(folder)

    def run(*arguments):
        done = subprocess.run(
            [*command, *map(str, arguments)], cwd=folder, env=environment, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0 and "Traceback" not in done.stderr, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


def test_the_base_install_gives_the_readings_of_this_machine(on_arm64, car, bundle, tmp_path):
    on_arm64("build", "--target", "cpu", "--bundle", bundle)
    findings = on_arm64("doctor", "--bundle", bundle)
    assert "aarch64" in findings and "self-check on native" in findings
    edgevs.replay(car / "new.log", bundle, engine="cpu", out=tmp_path / "here.csv")
    here, sensors = pd.read_csv(tmp_path / "here.csv"), Bundle(bundle).manifest.sensors
    for engine in ("cpu", "native"):
        on_arm64("replay", car / "new.log", "--bundle", bundle, "--engine", engine, "--out", tmp_path / "there.csv")
        there = pd.read_csv(tmp_path / "there.csv")
        exact = ["time", *(f"{name}:status" for name in sensors)]
        pd.testing.assert_frame_equal(there[exact], here[exact])
        assert there.isna().equals(here.isna())
        worst = max(
            (there[column] - here[column]).abs().max() / sensor.validation.mean_rmse
            for name, sensor in sensors.items()
            for column in (name, f"{name}:low", f"{name}:high")
        )
        print(f"{engine}: {len(there)} ticks, at most {worst:.1e} standard deviations apart")
        assert worst < 1e-3


def test_every_operator_is_right_in_neon(tmp_path):
    graph, shapes, operators = graph_of_all_operators()
    code, reference = generate_native(graph, "graph", shapes), OnnxRuntimeEngine(graph, shapes)
    reference.window[...] = np.random.default_rng(0).normal(size=reference.window.shape)
    (tmp_path / "main.c").write_text(
        f"""{code.source}
        #include <stdio.h>
        static float weights[{code.weights.size}], window[{reference.window.size}];
        static float estimate[{shapes.sensors}], scratch[{code.scratch_floats}];
        int main(void) {{
            if (!fread(weights, sizeof weights, 1, stdin) || !fread(window, sizeof window, 1, stdin)) return 1;
            edgevs_graph(weights, window, 0, 1, estimate, 0, 0, 0, scratch);
            return !fwrite(estimate, sizeof estimate, 1, stdout);
        }}"""
    )
    flags = [flag for flag in FLAGS if flag != "-shared"]
    subprocess.run([arm64.COMPILER, *flags, "-static", "main.c", "-o", "main", "-lm"], cwd=tmp_path, check=True)
    numbers = code.weights.tobytes() + reference.window.tobytes()
    found = np.frombuffer(subprocess.check_output([*arm64.QEMU, tmp_path / "main"], input=numbers), np.float32)
    assert not set(operators[~np.isclose(found, reference.run(), rtol=2e-5, atol=2e-5)])
    listing = subprocess.check_output(["aarch64-linux-gnu-objdump", "-d", "main"], cwd=tmp_path, text=True)
    products = [function for function in listing.split("\n\n") if re.match(r"\w+ <product\b", function)]
    assert products and all("fmla\tv" in function for function in products)  # a multiply-add on a vector
