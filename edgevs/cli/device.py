"""Commands about this machine: build and doctor."""

import platform
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

import edgevs
from edgevs.cli import options
from edgevs.cli.output import note, print_json, print_table
from edgevs.reports.figures import number, size

if TYPE_CHECKING:
    from edgevs_exporters.targets import BuiltC
    from edgevs_exporters.tensorrt import BuiltEngine


def build(
    bundle: options.Bundle = Path("bundle"),
    target: Annotated[
        str | None,
        Option(
            "--target", metavar="NAME", help="cpu, c, fmu, or a GPU as rtx4090 or sm86. Default: this device's GPU."
        ),
    ] = None,
    precision: Annotated[str, Option("--precision", metavar="fp32|fp16", help="Of a GPU's matrix products.")] = "fp32",
    out: Annotated[Path | None, Option("--out", metavar="PATH", help="The folder for c, or the file for fmu.")] = None,
    sensors: options.Sensors = None,
    platforms: Annotated[
        list[str] | None,
        Option("--platform", metavar="linux64|win64", help="Of an FMU's binary; repeat it. Default: this machine."),
    ] = None,
    prefix: Annotated[
        str, Option("--prefix", metavar="NAME", help="Before each name of the C, so that two bundles link together.")
    ] = "",
) -> None:
    """Build a bundle for a GPU, this processor, a control unit or a simulator.

    \b
    Example:
      edgevs build --precision fp16                  TensorRT engines, on the device
      edgevs build --target cpu                      the native engine for this processor
      edgevs build --target c --out sensors_c        C99 for a control unit
      edgevs build --target fmu --out sensors.fmu    an FMU for Simulink, CANoe or a HIL rig
      edgevs build --target fmu --out sensors.fmu --platform linux64 --platform win64
    """
    from edgevs_exporters.targets import BuiltC

    built = edgevs.build(
        bundle,
        target=target,
        precision=precision,
        out=out,
        sensors=options.names(sensors) or None,
        platforms=options.names(platforms),
        prefix=prefix,
    )
    if isinstance(built[0], BuiltC):
        _print_needs(built[0])
        note("wrote %s. Its README.md says how to use it; to try it here, run: make -C %s check", out, out)
        return
    _print_engines(built)
    if out is None:
        note("the engines are in %s", built[0].path.parent)
    else:
        note("wrote %s", out)


def _print_engines(engines: "list[BuiltEngine]") -> None:
    rows = []
    for engine in engines:
        files = list(engine.path.iterdir()) if engine.path.is_dir() else [engine.path]
        byte_count = sum(file.stat().st_size for file in files)
        took = f"{engine.seconds:.1f} s" if engine.seconds else "cached"
        check = "passed" if engine.checked else "when loaded"
        rows.append(("\n".join(engine.sensors), engine.precision, size(byte_count), took, check))
    print_table(["sensor", "precision", ">size", ">built in", "self-check"], rows)


def _print_needs(built: "BuiltC") -> None:
    sizes = map(size, (built.flash, built.ram, built.stack))
    row = len(built.sensors), *sizes, number(built.instructions), "passed" if built.checked else "not run"
    print_table([">sensors", ">flash", ">RAM", ">stack", ">instructions a tick", "self-check"], [row])
    note("the figures are %s for a Cortex-M4F", "reckoned" if built.instructions is None else "from an emulator,")


def doctor(
    bundle: Annotated[
        Path | None, Option("--bundle", metavar="DIR", help="Check this one. Default: ./bundle, if it is there.")
    ] = None,
    gpu: Annotated[
        bool, Option("--gpu", help="Build, check and time the bundle on the GPU, for a report that you can send us.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Check this machine and a bundle, and say how to fix each problem.

    It exits with 1 if something is broken, but not for what is merely absent.

    \b
    Example:
      edgevs doctor --bundle bundle
      edgevs doctor --gpu > report.txt
    """
    if gpu:
        from edgevs_exporters.gpu_check import check_gpu
        from edgevs_runtime.device.doctor import Finding

        system = Finding("edgevs", "ok", f"{edgevs.__version__} on {platform.platform()}")
        findings = [system, *check_gpu(bundle or "bundle")]
    else:
        findings = edgevs.doctor(bundle)
    is_well = all(finding.state != "problem" for finding in findings)
    if json:
        print_json({"ok": is_well, "findings": [vars(finding) for finding in findings]})
    else:
        rows = [(f.topic, f.state, f"{f.detail}\n> {f.fix}" if f.fix else f.detail) for f in findings]
        print_table(["check", "state", "detail"], rows)
    if not is_well:
        raise Exit(1)
