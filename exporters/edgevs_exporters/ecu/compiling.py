"""Compiling the library for this machine, and running its self-check."""

import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from edgevs_exporters.compiler import run_compiler
from edgevs_exporters.ecu.prefixing import renamed
from edgevs_runtime.base.errors import CheckFailed, EdgevsError

_CHECK_PROGRAM = """#include "edgevs.h"

int main(void)
{
    static edgevs vs;
    return !edgevs_self_check(&vs);
}
"""


def write_files(folder: Path, files: Mapping[str, str]) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode())


def checked_objects(compiler: list[str], folder: Path, flags: Sequence[str], bundle: Path) -> list[str]:
    """Compile the library in a scratch folder, and give its objects' names once they have passed the self-check."""
    prefix = next(folder.glob("*edgevs.h")).name.removesuffix("edgevs.h")
    sources = sorted(file.name for file in folder.glob(f"{prefix}edgevs_*.c"))
    objects = [str(Path(name).with_suffix(".o")) for name in sources]
    write_files(folder, renamed({"check.c": _CHECK_PROGRAM}, prefix))
    run_compiler([*compiler, "-std=c99", *flags, "-c", *sources], folder)
    run_compiler([*compiler, "-std=c99", "check.c", *objects, "-o", "check.exe", "-lm"], folder)
    try:
        done = subprocess.run([folder / "check.exe"], stdin=subprocess.DEVNULL, capture_output=True, check=False)
    except OSError as error:
        raise EdgevsError(
            f"what {compiler[0]} builds in {folder.parent} does not run here: {error.strerror}. "
            "Name this machine's own compiler in CC, and in TMPDIR a folder that programs may run from"
        ) from error
    if done.returncode:
        raise CheckFailed(
            f"the C of {bundle} fails its self-check when built with {compiler[0]}. Try another compiler in CC, "
            "and please report it. The bundle still runs with --engine cpu"
        )
    return objects
