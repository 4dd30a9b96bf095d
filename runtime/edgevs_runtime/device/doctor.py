"""Is this machine ready? Each finding that is not `ok` comes with the line that fixes it."""

import contextlib
import importlib.metadata
import os
import platform
import re
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from edgevs_runtime import engines
from edgevs_runtime.base.errors import EdgevsError, counted, first_line
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.engines import onnx_runtime, tensorrt
from edgevs_runtime.engines.cuda import Cuda

_ROOT = Path("/")
_ARPHRD_CAN, _IFF_UP = "280", 1
_JETPACKS = {35: 5, 36: 6, 38: 7, 39: 7}  # by release of Jetson Linux
_GPU_DEVICES = ("dev/nvmap", "dev/dri/renderD*")  # of the groups video and render
_UNINSTALL_BOTH = "pip uninstall -y onnxruntime onnxruntime-gpu"


@dataclass(frozen=True)
class Finding:
    """`absent` is something optional that is not there; `problem` is something broken."""

    topic: str
    state: Literal["ok", "absent", "problem"]
    detail: str
    fix: str = ""


@dataclass(frozen=True)
class _Jetson:
    release: int | None  # of Jetson Linux
    revision: str = ""

    @property
    def jetpack(self) -> int | None:
        return _JETPACKS.get(self.release or 0)


def doctor(bundle: str | Path | None = None) -> list[Finding]:
    """Check this machine, and a bundle on every engine that may work here. With none named, ./bundle if it is there."""
    return [*machine_findings(), *_can_interfaces(), *_bundle(bundle)]


def machine_findings() -> list[Finding]:
    """Of all that the engines need."""
    jetson = _find_jetson()
    return [
        Finding("Python", "ok", f"{platform.python_version()} on {platform.machine()}"),
        _jetpack(jetson),
        *(_gpu_access() if jetson else ()),
        _cuda(jetson),
        _tensorrt(),
        _packages(jetson),
        *(_provider(name, jetson) for name in onnx_runtime.PROVIDERS),
    ]


def _failed(topic: str, state: Literal["absent", "problem"], error: EdgevsError) -> Finding:
    """An error's last sentence is its advice."""
    detail, _, fix = str(error).rpartition(". ")
    return Finding(topic, state, detail, fix) if detail else Finding(topic, state, fix)


def _installed(*packages: str) -> dict[str, str]:
    versions = {}
    for package in packages:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions


def _find_jetson() -> _Jetson | None:
    try:
        found = re.search(r"R(\d+).*?REVISION: ([\d.]+)", (_ROOT / "etc/nv_tegra_release").read_text())
    except OSError:
        return None
    return _Jetson(int(found[1]), found[2]) if found else _Jetson(None)


def _jetpack(jetson: _Jetson | None) -> Finding:
    if jetson is None:
        return Finding("JetPack", "absent", "this is no Jetson")
    if jetson.release is None:
        return Finding("JetPack", "ok", "a Jetson, of unknown release")
    detail = f"JetPack {jetson.jetpack or '?'} (Jetson Linux {jetson.release}.{jetson.revision})"
    if jetson.release < 36:
        return Finding("JetPack", "absent", detail, "TensorRT engines need JetPack 6; use --engine cpu")
    return Finding("JetPack", "ok", detail)


def _gpu_access() -> Iterator[Finding]:
    devices = [device for pattern in _GPU_DEVICES for device in sorted(_ROOT.glob(pattern))]
    if closed := [device for device in devices if not os.access(device, os.R_OK | os.W_OK)]:
        fix = "sudo usermod -aG video,render $USER, and log in again"
        yield Finding("GPU access", "absent", f"this user may not open {closed[0]}", fix)


def _cuda(jetson: _Jetson | None) -> Finding:
    try:
        cuda = Cuda()
        gpu, version = cuda.gpu(), cuda.call("cudaDriverGetVersion")
    except EdgevsError as error:
        finding = _failed("CUDA", "absent", error)
        if jetson and jetson.jetpack in (6, 7):  # its driver is JetPack's, so it is the bindings that must fit
            fix = f'in the source folder: pip install ".[jetpack{jetson.jetpack}]"'
            if jetson.jetpack == 6 and _installed("cuda-bindings"):
                fix = f"pip uninstall -y cuda-bindings cuda-python, then {fix}"
            return Finding("CUDA", "absent", finding.detail, fix)
        return finding
    return Finding("CUDA", "ok", f"{gpu}, driver for CUDA {version // 1000}.{version % 1000 // 10}")


def _tensorrt() -> Finding:
    try:
        return Finding("TensorRT", "ok", tensorrt.import_tensorrt().version)
    except EdgevsError as error:
        return _failed("TensorRT", "absent", error)


def _has_gpu_package_on_pypi(jetson: _Jetson | None) -> bool:
    """Where it has none, advice to swap ONNX Runtime for it would leave the machine with neither."""
    return jetson is None and platform.machine() in ("x86_64", "AMD64") and platform.system() != "Darwin"


def _packages(jetson: _Jetson | None) -> Finding:
    versions = _installed("onnxruntime", "onnxruntime-gpu")
    detail = " and ".join(f"{package} {version}" for package, version in versions.items())
    if len(versions) > 1:
        if _has_gpu_package_on_pypi(jetson):
            fix = f"{_UNINSTALL_BOTH} && pip install onnxruntime-gpu"
        else:
            fix = f"{_UNINSTALL_BOTH} && pip install onnxruntime; for the GPU, see docs/jetson.md"
        return Finding("packages", "problem", f"{detail} overwrite each other", fix)
    numpy = _installed("numpy").get("numpy", "")
    if jetson and jetson.jetpack == 6 and "onnxruntime-gpu" in versions and not numpy.startswith("1."):
        clash = f"NVIDIA's {detail} needs NumPy 1, and this is {numpy}"
        return Finding("packages", "problem", clash, 'pip install "numpy<2"')
    return Finding("packages", "ok", detail)


def _provider(name: str, jetson: _Jetson | None) -> Finding:
    topic, provider = f"engine {name}", onnx_runtime.PROVIDERS[name]
    try:
        if not onnx_runtime.is_listed(name):
            if _has_gpu_package_on_pypi(jetson):
                fix = f"with a GPU: {_UNINSTALL_BOTH} && pip install onnxruntime-gpu"
            elif jetson:
                fix = "use --engine tensorrt, which does not need it, or see docs/jetson.md for NVIDIA's wheel"
            else:
                fix = ""
            return Finding(topic, "absent", f"no {provider}", fix)
        _run_a_graph_on(provider)
    except Exception as error:  # ONNX Runtime's exceptions share no base class
        fix = f"{_UNINSTALL_BOTH} && pip install onnxruntime"
        if name != "cpu":
            fix = f"install the CUDA, cuDNN and TensorRT that onnxruntime-gpu was built for, or go without: {fix}"
        return Finding(topic, "problem", first_line(error).partition(". Run: ")[0], fix)
    return Finding(topic, "ok", f"{provider} runs a graph")


def _run_a_graph_on(provider: str) -> None:
    """A provider is listed even where it cannot start."""
    from onnx import TensorProto, helper

    source, result = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [1]) for name in ("x", "y"))
    graph = helper.make_graph([helper.make_node("Neg", ["x"], ["y"])], "probe", [source], [result])
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)]).SerializeToString()
    session = onnx_runtime.import_onnxruntime().InferenceSession(model, providers=[provider], enable_fallback=False)
    if session.get_providers()[0] != provider:
        raise EdgevsError(f"{provider} does not start")
    if session.run(None, {"x": np.array([2], np.float32)})[0][0] != -2:
        raise EdgevsError(f"{provider} computes a wrong number")


def _can_interfaces() -> Iterator[Finding]:
    kinds = sorted(_ROOT.glob("sys/class/net/*/type"))
    folders = [kind.parent for kind in kinds if kind.read_text().strip() == _ARPHRD_CAN]
    for folder in folders:
        if int((folder / "flags").read_text(), 16) & _IFF_UP:
            yield Finding(folder.name, "ok", "up")
        else:
            fix = f"sudo ip link set {folder.name} up type can bitrate 500000 restart-ms 100 (with your bitrate)"
            yield Finding(folder.name, "problem", "down", fix)
    if not folders:
        yield _why_no_can_interface()


def _why_no_can_interface() -> Finding:
    try:
        socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW).close()
    except (OSError, AttributeError):
        fix = "sudo modprobe can_raw, or use another --interface"
        return Finding("CAN", "absent", "no SocketCAN in this kernel", fix)
    return Finding("CAN", "absent", "no SocketCAN interface", "plug in an adapter; on a Jetson: sudo modprobe mttcan")


def _bundle(path: str | Path | None) -> Iterator[Finding]:
    if path is None and not Path("bundle").exists():
        yield Finding("bundle", "absent", "none was named", "edgevs doctor --bundle FOLDER")
        return
    try:
        bundle = Bundle(path or "bundle")
        names = engines.candidates(bundle)
    except EdgevsError as error:
        yield _failed("bundle", "problem", error)
        return
    yield Finding("bundle", "ok", f"{bundle.path}: {counted(len(bundle.manifest.sensors), 'sensor')}, checksums match")
    for name in names:
        try:
            for graph in bundle.manifest.graphs:
                engines.open_engine(bundle, graph, name).close()
            yield Finding(f"self-check on {name}", "ok", f"{counted(len(bundle.manifest.graphs), 'graph')} passed")
        except EdgevsError as error:
            yield _failed(f"self-check on {name}", "problem", error)
