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
# Rounded up from builds with GCC 12; a test compares the sum with a measurement.
_CORE_BYTES, _TRANSPORT_BYTES = 5500, 800
_CODE_BYTES = {  # of what is there only where a bundle has any of these
    "FRAMES": 800,
    "ODD_FIELDS": 500,
    "COUNTERS": 550,
    "CHECKSUMS": 500,
    "SENDERS": 550,
    "RECOVERIES": 600,
    "CORRECTIONS": 1350,
    "PARKINGS": 450,
    "CROSS_CHECKS": 800,
    "SENT_ON_CHANGE": 300,
    "COARSE_TICKS": 300,
    "DERIVED": 1000,
    "CLASS_SENSORS": 450,
    "DOUBLE": 4200,
}
_ROW_BYTES = {
    "SIGNALS": 40,
    "SENSORS": 120,
    "MESSAGES": 20,
    "FIELDS": 40,
    "RAW_RANGES": 16,
    "GUARDS": 28,
    "WATCHED_MESSAGES": 24,
    "WATCHED_FIELDS": 20,
    "PASS_INPUTS": 2,
    "NUMBERS": 4,
    "RESTS": 4,
    "RECOVERIES": 16,
    "CORRECTIONS": 24,
    "PARKINGS": 56,
    "CROSS_CHECKS": 24,
    "CHECKED_PLACES": 2,
    "TERMS": 8,
    "FACTORS": 8,
    "DERIVED": 200,
}


@dataclass(frozen=True)
class Footprint:
    """In bytes. The flash includes the self-check, and what is linked from the C library."""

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
    selection, sizes = library.selection, library.sizes
    rules = [layout.integrity for layout in selection.layouts if layout and layout.integrity]
    transports = {layout.transport for layout in selection.layouts if layout} - {"none"}
    counts = sizes | {
        "SIGNALS": len(selection.signals),
        "SENSORS": len(selection.sensors),
        "FRAMES": any(selection.layouts),
        "ODD_FIELDS": any(x and (x.kind == "float" or x.bits.length > 32 or x.pages) for x in selection.layouts),
        "COUNTERS": any(rule.counter or rule.checksum for rule in rules),
        "CHECKSUMS": any(rule.checksum for rule in rules),
        "SENDERS": any(rule.senders for rule in rules),
        "DOUBLE": selection.needs_double,
    }
    code = (
        _CORE_BYTES
        + _TRANSPORT_BYTES * len(transports)
        + sum(size for name, size in _CODE_BYTES.items() if counts[name])
    )
    tables = sum(size * counts[name] for name, size in _ROW_BYTES.items())
    graphs = library.graphs.weight_bytes + library.graphs.code_bytes
    return Footprint(code + tables + graphs + library.check.byte_count, library.ram_bytes, 800 + 16 * counts["SENSORS"])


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
    of_inputs = (1200 if selection.needs_double else 300) * (len(selection.signals) + windows)
    of_checks = 50 * library.sizes["FACTORS"]
    return library.graphs.instructions + of_inputs + of_checks + 500 * len(selection.sensors)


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
