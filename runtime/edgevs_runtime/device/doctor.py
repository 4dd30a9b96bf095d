"""Is this machine ready? Each finding that is not `ok` comes with the line that fixes it."""

import contextlib
import importlib.metadata
import platform
import re
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from edgevs_runtime import engines
from edgevs_runtime.base.errors import EdgevsError, counted
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.engines import onnx_runtime, tensorrt
from edgevs_runtime.engines.base import INPUT, OUTPUT
from edgevs_runtime.engines.cuda import Cuda

_ROOT = Path("/")
_ARPHRD_CAN, _IFF_UP = "280", 1
_JETPACKS = {"35": "5", "36": "6", "38": "7", "39": "7"}  # by release of Jetson Linux


@dataclass(frozen=True)
class Finding:
    """`absent` is something optional that is not there; `problem` is something broken."""

    topic: str
    state: Literal["ok", "absent", "problem"]
    detail: str
    fix: str = ""


def _failed(topic: str, state: Literal["absent", "problem"], error: EdgevsError) -> Finding:
    detail, _, fix = str(error).rpartition(". ")
    return Finding(topic, state, detail or fix, fix if detail else "")


def doctor(bundle: str | Path | None = None) -> list[Finding]:
    """Check this machine, and a bundle on every engine that may work here. With none named, ./bundle if it is there."""
    python = Finding("Python", "ok", f"{platform.python_version()} on {platform.machine()}")
    return [python, _jetpack(_ROOT), _cuda(), _tensorrt(), *_onnx_runtime(), *_can_interfaces(_ROOT), *_bundle(bundle)]


def _jetpack(root: Path) -> Finding:
    try:
        release = re.search(r"R(\d+).*?REVISION: ([\d.]+)", (root / "etc/nv_tegra_release").read_text())
    except OSError:
        return Finding("JetPack", "absent", "this is no Jetson")
    if release is None:
        return Finding("JetPack", "ok", "a Jetson, of unknown release")
    detail = f"JetPack {_JETPACKS.get(release[1], '?')} (Jetson Linux {release[1]}.{release[2]})"
    return (
        Finding("JetPack", "ok", detail)
        if int(release[1]) >= 36
        else Finding("JetPack", "absent", detail, "TensorRT engines need JetPack 6; use --engine cpu")
    )


def _cuda() -> Finding:
    try:
        cuda = Cuda()
        gpu, version = cuda.gpu(), cuda.call("cudaDriverGetVersion")
    except EdgevsError as error:
        return _failed("CUDA", "absent", error)
    return Finding("CUDA", "ok", f"{gpu}, driver for CUDA {version // 1000}.{version % 1000 // 10}")


def _tensorrt() -> Finding:
    try:
        return Finding("TensorRT", "ok", tensorrt.import_tensorrt().version)
    except EdgevsError as error:
        return _failed("TensorRT", "absent", error)


def _installed(*packages: str) -> dict[str, str]:
    versions = {}
    for package in packages:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions


def _probe_graph() -> bytes:
    """The ONNX encoding of `estimate = Flatten(Neg(window))` on one number, so that the onnx package is not needed."""

    def part(number: int, *content: bytes) -> bytes:
        return bytes([number << 3 | 2, sum(map(len, content))]) + b"".join(content)

    def tensor(name: bytes, rank: int) -> bytes:
        return part(1, name) + part(2, part(1, b"\x08\x01", part(2, part(1, b"\x08\x01") * rank)))

    source, target = INPUT.encode(), OUTPUT.encode()
    nodes = part(1, part(1, source), part(2, b"n"), part(4, b"Neg")) + part(
        1, part(1, b"n"), part(2, target), part(4, b"Flatten")
    )
    return (
        b"\x08\x08"
        + part(7, nodes, part(2, b"g"), part(11, tensor(source, 3)), part(12, tensor(target, 2)))
        + part(8, b"\x10\x11")
    )


def _onnx_runtime() -> Iterator[Finding]:
    versions = _installed("onnxruntime", "onnxruntime-gpu")
    detail = " and ".join(f"{package} {version}" for package, version in versions.items())
    if len(versions) > 1:
        yield Finding(
            "packages", "problem", f"{detail} overwrite each other", f"{onnx_runtime.REINSTALL}onnxruntime-gpu"
        )
    else:
        yield Finding("packages", "ok", detail)
    for name, provider in onnx_runtime.PROVIDERS.items():
        try:
            if not onnx_runtime.is_listed(name):
                yield Finding(
                    f"engine {name}", "absent", f"no {provider}", f"with a GPU: {onnx_runtime.REINSTALL}onnxruntime-gpu"
                )
                continue
            with contextlib.closing(onnx_runtime.OnnxRuntimeEngine(_probe_graph(), (1, 1), 1, name)) as engine:
                engine.window[...] = 2
                if engine.run()[0] != -2:
                    raise EdgevsError(f"{provider} computes a wrong number")
            yield Finding(f"engine {name}", "ok", f"{provider} runs a graph")
        except EdgevsError as error:
            fix = f"{onnx_runtime.REINSTALL}onnxruntime" + (
                "" if name == "cpu" else ", or install the CUDA, cuDNN and TensorRT that onnxruntime-gpu was built for"
            )
            yield Finding(f"engine {name}", "problem", str(error).removesuffix(" Run: edgevs doctor"), fix)


def _can_interfaces(root: Path) -> Iterator[Finding]:
    folders = [
        kind.parent for kind in sorted(root.glob("sys/class/net/*/type")) if kind.read_text().strip() == _ARPHRD_CAN
    ]
    for folder in folders:
        if int((folder / "flags").read_text(), 16) & _IFF_UP:
            yield Finding(folder.name, "ok", "up")
        else:
            yield Finding(
                folder.name,
                "problem",
                "down",
                f"sudo ip link set {folder.name} up type can bitrate 500000 restart-ms 100 (with your bitrate)",
            )
    if not folders:
        try:
            socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW).close()
            yield Finding(
                "CAN", "absent", "no SocketCAN interface", "plug in an adapter; on a Jetson: sudo modprobe mttcan"
            )
        except (OSError, AttributeError):
            yield Finding(
                "CAN", "absent", "no SocketCAN in this kernel", "sudo modprobe can_raw, or use another --interface"
            )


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
