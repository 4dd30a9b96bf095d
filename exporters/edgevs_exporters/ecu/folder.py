"""The folder that `build --target c` writes: the library, with its programs, build files and README."""

import logging
import tempfile
from importlib import resources
from pathlib import Path
from string import Template

from edgevs_exporters.compiler import find_compiler
from edgevs_exporters.ecu import footprint
from edgevs_exporters.ecu.a2l import a2l_text
from edgevs_exporters.ecu.compiling import checked_objects, write_files
from edgevs_exporters.ecu.footprint import Footprint, kilobytes
from edgevs_exporters.ecu.library import Library, shipped
from edgevs_exporters.ecu.replay_names import replay_names
from edgevs_exporters.ecu.selection import Selection
from edgevs_runtime.base.atomic import check_replaceable, new_folder
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.frames import SECOND, id_text
from edgevs_runtime.bus.signals import Signal

log = logging.getLogger("edgevs")
_COPIED = ("Makefile", "CMakeLists.txt", "MISRA.md", "cortex_m4/board.c", "cortex_m4/board.ld")
_LISTING = ".edgevs-files"  # the names that were written, so that a later build replaces only those
_MADE_BY_MAKE = {"replay", "replay.exe", "objects", "libedgevs.a"}


def write_folder(selection: Selection, out: Path) -> tuple[Footprint, bool]:
    """Gives what the library needs, and whether its self-check was run. Only a library that passes is written."""
    check_replaceable(out, _our_files)
    library = Library(selection)
    files = all_files(library)
    log.info("compiling the C, to check and measure it")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        write_files(scratch, files)
        measurement = footprint.measured(library, scratch)
        is_checked = measurement is not None or _check_here(scratch, selection.bundle.path)
    needs = measurement or footprint.reckoned(library)
    remedy = "Export it again on this machine, which rounds as many weights as are needed here"
    footprint.confirm_budget(needs, selection.manifest.flash, remedy)
    files |= library.renamed({"README.md": _readme(library, needs)})
    files[f"{library.prefix}edgevs.a2l"] = a2l_text(library)
    files[_LISTING] = "".join(f"{name}\n" for name in [*files, f"lib{library.prefix}edgevs.a"])
    with new_folder(out, _our_files) as folder:
        write_files(folder, files)
    return needs, is_checked


def all_files(library: Library) -> dict[str, str]:
    """But for the README."""
    program = shipped(__package__, "replay") | replay_names(library.selection)
    return library.files | library.renamed(program | {name: _shipped(name) for name in _COPIED})


def _shipped(name: str) -> str:
    return resources.files(__package__).joinpath(f"c/{name}").read_text("utf-8")


def _our_files(folder: Path) -> set[str]:
    try:
        names = (folder / _LISTING).read_text("utf-8").splitlines()
    except (OSError, ValueError):
        return set()
    return {name.partition("/")[0] for name in names} | _MADE_BY_MAKE | {_LISTING}


def _check_here(scratch: Path, bundle: Path) -> bool:
    """The sources are of use without a compiler on this machine, so its absence is no error."""
    try:
        compiler = find_compiler()
    except EdgevsError as error:
        log.warning("the self-check was not run, since %s", error)
        return False
    checked_objects(compiler, scratch, ["-O1"], bundle)
    return True


def _readme(library: Library, needs: Footprint) -> str:
    selection = library.selection
    sensors = [
        f"{_row(selection.sensor_constants[name], entry.signal)} {_remarks_on(name, selection)} |"
        for name, entry in selection.sensors.items()
    ]
    inputs = [
        f"{_row(selection.input_constants[name], entry.signal)} {_source_of(entry.signal, selection)} |"
        for name, entry in selection.inputs.items()
    ]
    if needs.instructions is None:
        method = "These figures are reckoned from the bundle's sizes. `make emulate` measures them."
    else:
        method = "`make emulate` measured these figures under QEMU, which counts instructions and not time."
    return Template(_shipped("README.md")).substitute(
        period=f"{selection.manifest.period_us / SECOND:g}",
        fingerprint=library.fingerprint,
        bundle=selection.bundle.fingerprint,
        precision=_precision(selection),
        flash=kilobytes(needs.flash),
        weights=kilobytes(library.graphs.weight_bytes),
        check=kilobytes(library.check.byte_count),
        ram=kilobytes(needs.ram),
        stack=kilobytes(needs.stack),
        instructions="not measured" if needs.instructions is None else f"{needs.instructions:,}",
        method=method,
        sensors="\n".join(sensors),
        inputs="\n".join(inputs),
    )


def _precision(selection: Selection) -> str:
    if not selection.too_fine_for_float:
        return "It does no arithmetic in `double`."
    names = ", ".join(map(_cell, selection.too_fine_for_float))
    return f"It keeps its inputs in `double`, which must have 64 bits, since a float is too coarse for {names}."


def _remarks_on(name: str, selection: Selection) -> str:
    sensor = selection.sensors[name]
    remarks = ["can be corrected"] if name in selection.correctable else []
    if sensor.bounds:
        remarks.append("within {:g} to {:g}".format(*sensor.bounds))
    if classes := sensor.classes:
        named = (
            f"{value:g} {_cell(label)}".strip() for value, label in zip(classes.values, classes.names, strict=True)
        )
        remarks.append(f"one of {', '.join(named)}")
    return "; ".join(remarks)


def _row(constant: str, signal: Signal) -> str:
    return f"| `{constant}` | {_cell(signal.name)} | {_cell(signal.unit)} |"


def _cell(words: str) -> str:
    """In backticks, where Markdown and HTML are plain text."""
    plain = "".join(letter if letter.isprintable() and letter not in "`|\\" else "_" for letter in words)
    return f"`{plain}`" if plain.strip() else ""


def _source_of(signal: Signal, selection: Selection) -> str:
    layout = signal.layout
    if layout is None:
        return "none"
    notes = [f"{id_text(layout.frame_id)} on `{selection.bus_constants[layout.bus]}`"]
    if layout.j1939:
        notes.append("at any priority")
    if layout.transport != "none":
        notes.append(f"by transport `{layout.transport}`")
    if layout.integrity and layout.integrity.counter:
        notes.append("counter checked")
    if layout.integrity and layout.integrity.checksum:
        notes.append("checksum checked")
    if layout.integrity and layout.integrity.senders:
        notes.append("watched for a second sender")
    return ", ".join(notes)
