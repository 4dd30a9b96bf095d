import importlib.util

import numpy as np
import pytest
from support import TORQUE, cli, fake_gpu

import edgevs
from edgevs_runtime import engines
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.engines import plans
from edgevs_runtime.engines.tensorrt import import_tensorrt

VERSIONS = ["8.6.2", "10.3.0", "11.4.1"]


def engine_of(bundle, name):
    opened = Bundle(bundle)
    return engines.open_engine(opened, opened.levels(TORQUE)[0], name)


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
@pytest.mark.parametrize("version", VERSIONS)
def test_built_engines_replay_as_the_cpu_does_and_free_all(monkeypatch, car, own_bundle, version, precision):
    state, cuda = fake_gpu.install(monkeypatch, version)
    assert all(engine.checked and engine.seconds for engine in edgevs.build(own_bundle, precision=precision))
    on_gpu, on_cpu = (
        edgevs.replay(car / "new.log", own_bundle, sensors=[TORQUE], engine=name) for name in ("tensorrt", "cpu")
    )
    assert edgevs.compare(on_gpu, on_cpu)[TORQUE].max_difference <= (0.5 if precision == "fp16" else 1e-3)
    assert cuda.launches > 600 and cuda.held() == 0
    first, second = state.builds[:2]
    assert (first.timings, second.timings) == (b"", b"+") and "TF32" not in first.flags
    if precision == "fp16" and version == "8.6.2":
        assert {(layer.type.name, layer.precision) for layer in first.network.layers} == {
            ("MATRIX_MULTIPLY", None),
            ("OTHER", "float32"),
        }
    else:
        assert (b":fp16" in first.network.onnx) == (precision == "fp16")


def test_it_runs_without_a_cuda_graph_where_capture_fails(monkeypatch, own_bundle):
    _, cuda = fake_gpu.install(monkeypatch, "10.3.0")
    cuda.can_capture = False
    assert all(engine.checked for engine in edgevs.build(own_bundle))
    assert cuda.launches == cuda.held() == 0


def test_engines_are_cached_and_a_stale_one_is_never_loaded(monkeypatch, own_bundle):
    _, cuda = fake_gpu.install(monkeypatch, "10.3.0")
    edgevs.build(own_bundle)
    assert not any(engine.seconds for engine in edgevs.build(own_bundle))
    cuda.name = b"Thor"
    with pytest.raises(edgevs.EdgevsError, match="is built for Thor"):
        engine_of(own_bundle, "tensorrt")
    fake_gpu.install(monkeypatch, "10.4.0")
    with pytest.raises(edgevs.EdgevsError, match=r"with TensorRT 10\.4\.0\. Run: edgevs build"):
        engine_of(own_bundle, "tensorrt")


@pytest.mark.parametrize(
    ("harm", "cause"), [("damaged", "is damaged"), ("swapped", "is damaged"), ("foreign", "not compatible")]
)
def test_a_bad_engine_is_refused_by_name_and_passed_over_by_auto(monkeypatch, own_bundle, caplog, harm, cause):
    _, cuda = fake_gpu.install(monkeypatch, "10.3.0")
    path, other = (engine.path for engine in edgevs.build(own_bundle)[:2])
    if harm == "foreign":
        plans.write_sealed(path, b"of another version")
    else:
        path.write_bytes(other.read_bytes() if harm == "swapped" else path.read_bytes()[:-9])
    with pytest.raises(edgevs.EdgevsError, match=cause):
        engine_of(own_bundle, "tensorrt")
    assert engine_of(own_bundle, "auto").name == "cpu" and "not using tensorrt" in caplog.text
    assert edgevs.build(own_bundle)[0].seconds and cuda.held() == 0


@pytest.mark.parametrize("bias", [20.0, np.nan])
def test_wrong_numbers_fail_the_build_and_the_load(monkeypatch, own_bundle, bias):
    state, cuda = fake_gpu.install(monkeypatch, "11.4.1")
    state.bias = bias
    with pytest.raises(edgevs.CheckFailed, match="self-check"):
        edgevs.build(own_bundle)
    assert not list(own_bundle.glob("engines/*.plan"))
    state.bias = 0
    edgevs.build(own_bundle)
    state.bias = bias
    with pytest.raises(edgevs.CheckFailed, match="self-check"):
        engine_of(own_bundle, "tensorrt")
    assert cuda.held() == 0


def test_auto_takes_the_fastest_and_closes_the_rest(monkeypatch, own_bundle):
    _, cuda = fake_gpu.install(monkeypatch, "10.3.0")
    edgevs.build(own_bundle)
    for fastest in ("cpu", "tensorrt"):
        monkeypatch.setattr(engines, "latencies", lambda engine, _, fastest=fastest: [engine.name != fastest])
        assert engine_of(own_bundle, "auto").name == fastest
        assert bool(cuda.held()) == (fastest == "tensorrt")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("parse", "no importer registered"),
        ("build", "too little free memory"),
        ("cudaMalloc", "too little free memory"),
        ("cudaGetDeviceCount", "NVIDIA driver"),
    ],
)
def test_each_failure_gives_its_cause_and_leaves_the_bundle_usable(monkeypatch, own_bundle, fault, cause):
    state, cuda = fake_gpu.install(monkeypatch, "10.3.0")
    state.parses, state.builds_fail = fault != "parse", fault == "build"
    cuda.failing[fault] = fake_gpu.Status[
        "cudaErrorMemoryAllocation" if fault == "cudaMalloc" else "cudaErrorInsufficientDriver"
    ]
    with pytest.raises(edgevs.EdgevsError, match=cause):
        edgevs.build(own_bundle)
    assert cuda.held() == 0 and engine_of(own_bundle, "auto").name == "cpu"


def test_a_jetson_is_built_for_on_the_jetson(bundle):
    assert "run edgevs build on it" in cli("build", "--bundle", bundle, "--target", "orin-nano", status=2).stderr


@pytest.mark.skipif(
    "CUDAExecutionProvider" in engines.onnx_runtime.import_onnxruntime().get_available_providers(),
    reason="has a GPU build",
)
def test_a_provider_asked_for_by_name_never_falls_back(bundle, monkeypatch):
    with pytest.raises(edgevs.EdgevsError, match="onnxruntime-gpu"):
        engine_of(bundle, "cuda")
    monkeypatch.setattr(engines.onnx_runtime, "is_listed", lambda _: True)  # as onnxruntime-gpu says with no GPU
    with pytest.raises(edgevs.EdgevsError, match="does not start"), pytest.warns(UserWarning):
        engine_of(bundle, "cuda")


@pytest.mark.skipif(not importlib.util.find_spec("tensorrt_rtx"), reason="TensorRT-RTX is not installed")
@pytest.mark.parametrize(("target", "precision"), [("rtx4090", "fp32"), ("sm75", "fp16")])
def test_real_tensorrt_builds_every_graph_with_no_gpu(own_bundle, target, precision):
    built = edgevs.build(own_bundle, target=target, precision=precision)
    assert len(built) == 6 and all(
        len(plans.read_sealed(engine.path)) > 10_000 and not engine.checked for engine in built
    )


@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_on_a_real_gpu(car, own_bundle, precision):
    print(import_tensorrt().version)
    edgevs.build(own_bundle, precision=precision)
    on_cpu = edgevs.replay(car / "new.log", own_bundle, engine="cpu")
    for name in engines.candidates(Bundle(own_bundle)):
        for found in edgevs.compare(on_cpu, edgevs.replay(car / "new.log", own_bundle, engine=name)).values():
            assert found.rms_difference < 0.1 * found.rmse
