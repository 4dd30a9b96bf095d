"""`build`, for every target. None needs torch, and each is imported only when it is asked for."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from edgevs_exporters import tensorrt
from edgevs_exporters.tensorrt import BuiltEngine
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle

_OUT_EXAMPLES = {"c": "sensors_c", "fmu": "sensors.fmu"}


@dataclass(frozen=True)
class BuiltC(BuiltEngine):
    """With what it needs on a Cortex-M4F, in bytes."""

    flash: int
    ram: int
    stack: int
    instructions: int | None  # a tick. None where nothing could be emulated, and the sizes are reckoned


def build(
    bundle: str | Path = "bundle",
    *,
    target: str | None = None,
    precision: str = "fp32",
    out: str | Path | None = None,
    sensors: Iterable[str] | None = None,
    platforms: Iterable[str] | str = (),
    prefix: str = "",
) -> list[BuiltEngine]:
    """Without a target, TensorRT engines for this device's GPU; with a GPU's name, for that one.

    `cpu` builds the native engine, `c` a folder of C at `out`, and `fmu` an FMU at `out`. These three can be built for
    only some `sensors`. An FMU has a binary for each of `platforms`, or for this machine. `prefix` goes before each
    name and file of the C.
    """
    name = (target or "").strip().lower()
    if out is not None and name not in _OUT_EXAMPLES:
        raise EdgevsError("--out is for --target c and --target fmu. Add one of those, or leave it out for an engine")
    platforms = [platforms] if isinstance(platforms, str) else list(platforms)
    if platforms and name != "fmu":
        raise EdgevsError("--platform is for --target fmu. Add that, or leave it out")
    if prefix and name != "c":
        raise EdgevsError("--prefix is for --target c, and an FMU takes its own from its file's name. Leave it out")
    if name != "cpu" and name not in _OUT_EXAMPLES:
        if sensors is not None:
            raise EdgevsError("TensorRT engines are built for all sensors. Leave --sensors out, or export only those")
        return tensorrt.build(bundle, target=target, precision=precision)
    if precision != "fp32":
        raise EdgevsError(f"--target {name} computes in fp32 only. Leave --precision out")
    if name == "cpu":
        from edgevs_exporters import native

        return native.build(bundle, sensors)
    if out is None:
        raise EdgevsError(f"--target {name} needs a place to write to. Add: --out {_OUT_EXAMPLES[name]}")
    opened, out = Bundle(bundle), Path(out)
    if out.resolve().is_relative_to(opened.path.resolve()):
        raise EdgevsError(f"{out} is inside the bundle, which must stay as it was exported. Choose another --out")
    return [_build_fmu(opened, out, sensors, platforms) if name == "fmu" else _build_c(opened, out, sensors, prefix)]


def _build_fmu(bundle: Bundle, out: Path, sensors: Iterable[str] | None, platforms: list[str]) -> BuiltEngine:
    from edgevs_exporters.fmu.archive import write_fmu

    started = time.monotonic()
    names, is_checked = write_fmu(bundle, sensors, out, platforms)
    return BuiltEngine(names, out, "fp32", time.monotonic() - started, is_checked)


def _build_c(bundle: Bundle, out: Path, sensors: Iterable[str] | None, prefix: str) -> BuiltC:
    from edgevs_exporters.ecu.folder import write_folder
    from edgevs_exporters.ecu.selection import Selection

    started, selection = time.monotonic(), Selection(bundle, sensors, prefix=prefix)
    needs, is_checked = write_folder(selection, out)
    names, seconds = list(selection.sensors), time.monotonic() - started
    return BuiltC(names, out, "fp32", seconds, is_checked, needs.flash, needs.ram, needs.stack, needs.instructions)
