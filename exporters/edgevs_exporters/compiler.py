"""This machine's C compiler."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path

from edgevs_runtime.base.errors import EdgevsError

_INSTALL = "Install one (on Debian or Ubuntu: sudo apt install build-essential), or name it in CC"
_MOST_SECONDS = 1800


def find_compiler() -> list[str]:
    """The command in CC, with its options; or else the first of cc, gcc and clang."""
    named = os.environ.get("CC", "").strip()
    try:
        commands = [shlex.split(named)] if named else [["cc"], ["gcc"], ["clang"]]
    except ValueError as error:
        raise EdgevsError(f"CC is not a command: {error}. Correct it, or unset it") from error
    for program, *options in commands:
        if path := shutil.which(program):
            return [os.path.abspath(path), *options]  # it is run in another folder
    missing = f"the C compiler '{named}', which CC names, is not there" if named else "there is no C compiler"
    raise EdgevsError(f"{missing}. {_INSTALL}. The bundle still runs with --engine cpu")


def run_tool(arguments: list[str], cwd: Path, most_seconds: float) -> "subprocess.CompletedProcess[str]":
    """With nothing to read, and its output kept as text whatever its encoding."""
    return subprocess.run(
        arguments,
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=most_seconds,
        check=False,
    )


def run_compiler(arguments: list[str], cwd: Path) -> None:
    """`arguments` begin with the compiler."""
    try:
        done = run_tool(arguments, cwd, _MOST_SECONDS)
    except subprocess.TimeoutExpired as error:
        raise EdgevsError(f"{arguments[0]} took over {_MOST_SECONDS // 60} minutes. Use --engine cpu") from error
    except OSError as error:
        raise EdgevsError(f"cannot run {arguments[0]}: {error.strerror}. {_INSTALL}") from error
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"it ended with status {done.returncode}"]
        cause = next((line for line in lines if "error" in line.lower()), lines[0])
        raise EdgevsError(
            f"{arguments[0]} failed: {cause[:240]}. Check that it builds other C programs, or name another in CC. "
            "The bundle still runs with --engine cpu"
        )
