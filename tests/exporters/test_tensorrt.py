import importlib.util
import os

import numpy as np
import pytest
from support import CURRENT, TEMPERATURE, TORQUE, cli, fake_gpu, stateful

import edgevs
from edgevs_runtime import engines
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.engines import plans
from edgevs_runtime.engines.tensorrt import import_tensorrt

VERSIONS = ["8.6.2", "10.3.0", "11.4.1"]


@pytest.fixture
def untrained(tmp_path, monkeypatch):
    """Of its sensors, only the temperature has a state."""
    monkeypatch.setenv("EDGEVS_CACHE", str(tmp_path / "cache"))
    return stateful.car_bundle(tmp_path / "untrained", memory={TEMPERATURE: stateful.MEMORY})


def engine_of(bundle, name):
    opened = Bundle(bundle)
    return engines.open_engine(opened, opened.levels(TORQUE)[0], name)


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
@pytest.mark.parametrize("version", VERSIONS)
def test_built_engines_replay_as_the_cpu_does_and_free_all(monkeypatch, car, untrained, version, precision):
    state, cuda = fake_gpu.install(monkeypatch, version)
    assert all(engine.checked and engine.seconds for engine in edgevs.build(untrained, precision=precision))
    on_gpu, on_cpu = (edgevs.replay(car / "new.log", untrained, engine=name) for name in ("tensorrt", "cpu"))
    for found in edgevs.compare(on_gpu, on_cpu).values():
        assert found.max_difference <= (0.5 if precision == "fp16" else 1e-3)
    assert cuda.launches > 550 and cuda.held() == 0
    first, second = state.builds[:2]
    assert (first.timings, second.timings) == (b"", b"+") and "TF32" not in first.flags
    if precision == "fp16" and version == "8.6.2":
        assert {(layer.type.name, layer.precision) for layer in first.network.layers} == {
            ("MATRIX_MULTIPLY", None),
            ("OTHER", "float32"),
        }
    else:
        assert (b":fp16" in first.network.onnx) == (precision == "fp16")


def test_without_strong_types_a_graph_with_a_state_stays_in_fp32(monkeypatch, untrained):
    state, _ = fake_gpu.install(monkeypatch, "8.6.2")
    built = edgevs.build(untrained, precision="fp16")
    assert {e.sensors[0]: e.precision for e in built} == {TORQUE: "fp16", CURRENT: "fp16", TEMPERATURE: "fp32"}
    assert ["FP16" in build.flags for build in state.builds] == [e.precision == "fp16" for e in built]


def test_a_read_only_bundle_has_its_engines_in_the_cache(monkeypatch, untrained, tmp_path):
    fake_gpu.install(monkeypatch, "10.3.0")
    with monkeypatch.context() as patch:
        patch.setattr(os, "access", lambda path, _: path != untrained)  # permissions do not bind root
        assert all(engine.path.is_relative_to(tmp_path / "cache") for engine in edgevs.build(untrained))
        assert not any(engine.seconds for engine in edgevs.build(untrained))
        opened = Bundle(untrained)
        assert plans.provider_folder(opened, opened.manifest.graphs[0]).is_relative_to(tmp_path / "cache")
    assert not (untrained / "engines").exists()
    assert "tensorrt" in engines.candidates(opened) and engine_of(untrained, "tensorrt").name == "tensorrt"
    assert "tensorrt" not in engines.candidates(Bundle(stateful.car_bundle(tmp_path / "other", seed=1)))


def test_it_runs_without_a_cuda_graph_where_capture_fails(monkeypatch, untrained):
    _, cuda = fake_gpu.install(monkeypatch, "10.3.0")
    cuda.can_capture = False
    assert all(engine.checked for engine in edgevs.build(untrained))
    assert cuda.launches == cuda.held() == 0


def test_engines_are_cached_and_a_stale_one_is_never_loaded(monkeypatch, untrained):
    _, cuda = fake_gpu.install(monkeypatch, "10.3.0")
    edgevs.build(untrained)
    assert not any(engine.seconds for engine in edgevs.build(untrained))
    cuda.name = b"Thor"
    with pytest.raises(edgevs.EdgevsError, match="is built for Thor"):
        engine_of(untrained, "tensorrt")
    fake_gpu.install(monkeypatch, "10.4.0")
    with pytest.raises(edgevs.EdgevsError, match=r"with TensorRT 10\.4\.0\. Run: edgevs build"):
        engine_of(untrained, "tensorrt")


@pytest.mark.parametrize(
    ("harm", "cause"), [("damaged", "is damaged"), ("swapped", "is damaged"), ("foreign", "not compatible")]
)
def test_a_bad_engine_is_refused_by_name_and_passed_over_by_auto(monkeypatch, untrained, caplog, harm, cause):
    _, cuda = fake_gpu.install(monkeypatch, "10.3.0")
    path, other = (engine.path for engine in edgevs.build(untrained)[:2])
    if harm == "foreign":
        plans.write_sealed(path, b"of another version")
    else:
        path.write_bytes(other.read_bytes() if harm == "swapped" else path.read_bytes()[:-9])
    with pytest.raises(edgevs.EdgevsError, match=cause):
        engine_of(untrained, "tensorrt")
    assert engine_of(untrained, "auto").name == "cpu" and "not using tensorrt" in caplog.text
    assert edgevs.build(untrained)[0].seconds and cuda.held() == 0


@pytest.mark.parametrize("bias", [20.0, np.nan])
def test_wrong_numbers_fail_the_build_and_the_load(monkeypatch, untrained, bias):
    state, cuda = fake_gpu.install(monkeypatch, "11.4.1")
    state.bias = bias
    with pytest.raises(edgevs.CheckFailed, match="self-check"):
        edgevs.build(untrained)
    assert not list(untrained.glob("engines/*.plan"))
    state.bias = 0
    edgevs.build(untrained)
    state.bias = bias
    with pytest.raises(edgevs.CheckFailed, match="self-check"):
        engine_of(untrained, "tensorrt")
    assert cuda.held() == 0


def test_auto_takes_the_fastest_and_closes_the_rest(monkeypatch, untrained):
    _, cuda = fake_gpu.install(monkeypatch, "10.3.0")
    edgevs.build(untrained)
    for fastest in ("cpu", "tensorrt"):
        monkeypatch.setattr(engines, "latencies", lambda engine, _, fastest=fastest: [engine.name != fastest])
        assert engine_of(untrained, "auto").name == fastest
        assert bool(cuda.held()) == (fastest == "tensorrt")


def test_auto_builds_nothing_for_a_small_graph_and_tries_all_for_a_large_one(monkeypatch, untrained):
    fake_gpu.install(monkeypatch, "10.3.0")
    edgevs.build(untrained)
    asked, opened = fake_gpu.install_providers(monkeypatch), Bundle(untrained)
    graph = opened.levels(TORQUE)[0]
    assert engines.trials(opened, graph) == ["cpu", "tensorrt"]
    edgevs.build(untrained, target="cpu", sensors=[TORQUE])
    assert engine_of(untrained, "auto").name == "native" and not asked
    monkeypatch.setattr(engines, "_SMALL_GRAPH", 0)
    assert sorted(engines.trials(opened, graph)) == sorted(engines.NAMES)
    assert engine_of(untrained, engines.ON_PROCESSOR).name == "native" and asked == [["CPUExecutionProvider"]]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("parse", "no importer registered"),
        ("build", "too little free memory"),
        ("cudaMalloc", "too little free memory"),
        ("cudaGetDeviceCount", "NVIDIA driver"),
    ],
)
def test_each_failure_gives_its_cause_and_leaves_the_bundle_usable(monkeypatch, untrained, fault, cause):
    state, cuda = fake_gpu.install(monkeypatch, "10.3.0")
    state.parses, state.builds_fail = fault != "parse", fault == "build"
    cuda.failing[fault] = fake_gpu.Status[
        "cudaErrorMemoryAllocation" if fault == "cudaMalloc" else "cudaErrorInsufficientDriver"
    ]
    with pytest.raises(edgevs.EdgevsError, match=cause):
        edgevs.build(untrained)
    assert cuda.held() == 0 and engine_of(untrained, "auto").name == "cpu"


def test_a_jetson_is_built_for_on_the_jetson(untrained):
    assert "run edgevs build on it" in cli("build", "--bundle", untrained, "--target", "orin-nano", status=2).stderr


@pytest.mark.skipif(not importlib.util.find_spec("tensorrt_rtx"), reason="TensorRT-RTX is not installed")
@pytest.mark.parametrize(("target", "precision"), [("rtx4090", "fp32"), ("sm75", "fp16")])
def test_real_tensorrt_builds_every_graph_with_no_gpu(own_bundle, target, precision):
    built = edgevs.build(own_bundle, target=target, precision=precision)
    assert len(built) == len(Bundle(own_bundle).manifest.graphs) and all(
        len(plans.read_sealed(engine.path)) > 10_000 and not engine.checked for engine in built
    )


@pytest.mark.skipif(not importlib.util.find_spec("tensorrt_rtx"), reason="TensorRT-RTX is not installed")
@pytest.mark.parametrize(("target", "precision"), [("sm86", "fp16"), ("sm75", "fp16")])
def test_real_tensorrt_builds_a_graph_with_a_state(tmp_path, target, precision):
    bundle = stateful.car_bundle(tmp_path / "b", {TEMPERATURE: stateful.CAR_INPUTS[TEMPERATURE]}, levels=[])
    assert len(plans.read_sealed(edgevs.build(bundle, target=target, precision=precision)[0].path)) > 1000


@pytest.mark.skipif(not importlib.util.find_spec("tensorrt_rtx"), reason="TensorRT-RTX is not installed")
def test_real_tensorrt_rtx_is_told_not_to_use_tf32(tmp_path):
    bundle = stateful.car_bundle(tmp_path / "b", {TEMPERATURE: stateful.CAR_INPUTS[TEMPERATURE]}, levels=[])
    plan = plans.read_sealed(edgevs.build(bundle, target="sm86")[0].path)
    assert b"tf32=0" in plan and b"tf32=1" not in plan


@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_on_a_real_gpu(car, own_bundle, precision):
    print(import_tensorrt().version)
    edgevs.build(own_bundle, precision=precision)
    on_cpu = edgevs.replay(car / "new.log", own_bundle, engine="cpu")
    for name in engines.candidates(Bundle(own_bundle)):
        for found in edgevs.compare(on_cpu, edgevs.replay(car / "new.log", own_bundle, engine=name)).values():
            assert found.rms_difference < 0.1 * found.rmse
