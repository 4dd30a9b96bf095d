"""Commands about this machine: build and doctor."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import edgevs
from edgevs.cli import options
from edgevs.cli.output import note, print_json, print_table
from edgevs.reports.figures import size


def build(
    bundle: options.Bundle = Path("bundle"),
    target: Annotated[
        str | None,
        Option("--target", metavar="GPU", help="Another desktop GPU, as rtx4090 or sm86. Default: this device."),
    ] = None,
    precision: Annotated[str, Option("--precision", metavar="fp32|fp16", help="Of the matrix products.")] = "fp32",
) -> None:
    """Build a TensorRT engine for each sensor, on the device.

    \b
    Example:
      edgevs build --precision fp16
    """
    engines = edgevs.build(bundle, target=target, precision=precision)
    print_table(
        ["sensor", "precision", ">size", ">built in", "self-check"],
        [
            (
                ", ".join(e.sensors),
                e.precision,
                size(e.path.stat().st_size),
                f"{e.seconds:.1f} s" if e.seconds else "cached",
                "passed" if e.checked else "when loaded",
            )
            for e in engines
        ],
    )
    note("the engines are in %s", engines[0].path.parent)


def doctor(
    bundle: Annotated[
        Path | None, Option("--bundle", metavar="DIR", help="Check this one. Default: ./bundle, if it is there.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Check this machine and a bundle, and say how to fix each problem.

    It exits with 1 if something is broken, but not for what is merely absent.

    \b
    Example:
      edgevs doctor --bundle bundle
    """
    findings = edgevs.doctor(bundle)
    is_well = all(finding.state != "problem" for finding in findings)
    if json:
        print_json({"ok": is_well, "findings": [vars(finding) for finding in findings]})
    else:
        print_table(
            ["check", "state", "detail"],
            [(f.topic, f.state, f.detail + f"\n> {f.fix}" * bool(f.fix)) for f in findings],
        )
    if not is_well:
        raise Exit(1)
