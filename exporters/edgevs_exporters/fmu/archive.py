"""The file that `build --target fmu` writes: the description, the sources, and this machine's binary."""

import logging
import re
import sys
import tempfile
import zipfile
from pathlib import Path

from edgevs_exporters.compiler import find_compiler, run_compiler
from edgevs_exporters.ecu.compiling import checked_objects, write_files
from edgevs_exporters.ecu.library import Library, shipped
from edgevs_exporters.ecu.selection import Selection
from edgevs_exporters.fmu.description import model_description
from edgevs_runtime.base.atomic import new_file
from edgevs_runtime.base.errors import EdgevsError

log = logging.getLogger("edgevs")
# No -march=native, since an FMU travels. Only the FMI functions are visible, so two FMUs can share a process.
_FLAGS = ["-O2", "-fPIC", "-fvisibility=hidden"]
_PLATFORMS = {"win32": ("win", "dll"), "darwin": ("darwin", "dylib")}  # FMI's name, and a library's suffix
_SOME_DATE = (2000, 1, 1, 0, 0, 0)  # so that the same bundle gives the same file


def write_fmu(selection: Selection, out: Path) -> None:
    if out.suffix.lower() != ".fmu" or out.is_dir():
        raise EdgevsError(f"{out} is no name for an FMU, which is one file. Write it as in: --out sensors.fmu")
    compiler = find_compiler()
    library = Library(selection)
    sources = library.files | shipped(__package__)
    identifier = _identifier(out.stem)
    members = {
        "modelDescription.xml": model_description(library, identifier, [n for n in sources if n.endswith(".c")]),
        _binary_name(identifier): _binary(compiler, sources, selection.bundle.path),
        **{f"sources/{name}": content.encode() for name, content in sources.items()},
    }
    with new_file(out) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, content in members.items():
            entry = zipfile.ZipInfo(name, _SOME_DATE)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)


def _identifier(stem: str) -> str:
    """FMI wants a name of C."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", stem)[:60]
    return name if name[:1].isalpha() else f"sensors_{name}"


def _binary_name(identifier: str) -> str:
    system, suffix = _PLATFORMS.get(sys.platform, ("linux", "so"))
    return f"binaries/{system}{64 if sys.maxsize > 1 << 32 else 32}/{identifier}.{suffix}"


def _binary(compiler: list[str], sources: dict[str, str], bundle: Path) -> bytes:
    log.info("compiling the FMU's binary with %s", Path(compiler[0]).name)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_files(folder, sources)
        objects = checked_objects(compiler, folder, _FLAGS, bundle)
        run_compiler([*compiler, "-std=c99", *_FLAGS, "-shared", "fmu.c", *objects, "-o", "fmu.bin", "-lm"], folder)
        return (folder / "fmu.bin").read_bytes()
