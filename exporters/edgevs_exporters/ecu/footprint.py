"""What the library needs on a Cortex-M4F: measured on an emulated one where the tools are there, or else reckoned."""

import logging
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from edgevs_exporters.compiler import run_tool
from edgevs_exporters.ecu.library import Library
from edgevs_runtime.base.errors import CheckFailed

log = logging.getLogger("edgevs")
TOOLS = ("make", "arm-none-eabi-gcc", "qemu-system-arm")
_MOST_WEIGHT_BYTES = 3_000_000  # the emulated board has 4 MB of flash
_MOST_SECONDS = 600


@dataclass(frozen=True)
class Footprint:
    """In bytes. The flash includes the self-check, the maths functions and the arithmetic in double precision."""

    flash: int
    ram: int
    stack: int
    instructions: int | None = None  # in the longest tick; None if nothing was measured

    @property
    def text(self) -> str:
        method = "reckoned, with no ARM compiler and emulator here" if self.instructions is None else "emulated"
        return f"{kilobytes(self.flash)} of flash on a Cortex-M4F ({method})"


def kilobytes(count: int) -> str:
    return f"{count / 1000:,.1f} kB"


def reckoned(library: Library) -> Footprint:
    """The constants are rounded up from builds with GCC 12; a test compares the result with a measurement."""
    selection = library.selection
    inputs, sensors = len(selection.inputs), len(selection.sensors)
    statements = library.graphs.source.count(";\n")
    code = 18_000 + 30 * statements
    tables = 130 * inputs + 400 * sensors
    flash = library.graphs.weight_bytes + library.check.byte_count + code + tables

    return Footprint(flash, library.ram_bytes, 800 + 16 * sensors)


def measured(library: Library, folder: Path) -> Footprint | None:
    """By `make emulate` in a folder that holds the library. None where that cannot run."""
    if not all(map(shutil.which, TOOLS)) or library.graphs.weight_bytes > _MOST_WEIGHT_BYTES:
        return None
    try:
        done = run_tool(["make", "--silent", "emulate"], folder, _MOST_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        log.warning("the sizes are reckoned, since make emulate did not run: %s", error)
        return None
    said = done.stdout + done.stderr
    if "self-check FAILED" in said or "the processor faulted" in said:
        raise CheckFailed(
            f"the C of {library.selection.bundle.path} fails its self-check on an emulated Cortex-M4F. "
            "Please report it. The bundle still runs with --engine cpu"
        )
    figures = re.findall(r"^(?:flash bytes|RAM bytes|stack bytes|most instructions a tick): (\d+)$", said, re.MULTILINE)
    if done.returncode or len(figures) != 4:
        log.warning("the sizes are reckoned, since make emulate failed: %s", said.strip().partition("\n")[0][:200])
        return None
    return Footprint(*map(int, figures))


def work(library: Library) -> int:
    """The instructions of a tick, reckoned."""
    selection = library.selection
    windows = sum(len(graph.inputs) for graph in selection.graphs)
    return library.graphs.instructions + 500 * len(selection.inputs) + 400 * windows + 500 * len(selection.sensors)


def confirm_budget(needs: Footprint, flash: int | None, remedy: str) -> None:
    """Only a measurement refuses, since the reckoning errs on the large side."""
    if flash is None:
        return
    is_within = needs.flash <= flash
    finding = f"the C takes {needs.text}, {'within' if is_within else 'past'} its budget of {kilobytes(flash)}"
    if is_within:
        log.info("%s", finding)
    elif needs.instructions is None:
        log.warning("%s. The reckoning errs on the large side, so see what your linker says", finding)
    else:
        raise CheckFailed(f"{finding}. {remedy}")
