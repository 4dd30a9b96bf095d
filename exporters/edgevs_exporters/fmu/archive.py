"""The file that `build --target fmu` writes: the description, the sources, and a binary for each platform."""

import logging
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path

from edgevs_exporters.compiler import run_compiler
from edgevs_exporters.ecu import text
from edgevs_exporters.ecu.compiling import checked_objects, write_files
from edgevs_exporters.ecu.library import Library, shipped
from edgevs_exporters.ecu.selection import Selection
from edgevs_exporters.fmu.description import NO_VALUE, model_description
from edgevs_exporters.fmu.platforms import Platform, find_platforms
from edgevs_exporters.fmu.stepping import stepping_constants
from edgevs_runtime.base.atomic import new_file
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle

log = logging.getLogger("edgevs")
# No -march=native, since an FMU travels. Only the FMI functions are visible, so two FMUs can share a process.
_FLAGS = ["-O2", "-g0", "-fPIC", "-fvisibility=hidden", "-DFMI2_OVERRIDE_FUNCTION_PREFIX"]
_MODEL_HEADER = "edgevs_fmu_model.h"
_IDENTIFIER = "@IDENTIFIER@"  # is filled in last, so that renaming the library's names cannot touch it
_SOME_DATE = (2000, 1, 1, 0, 0, 0)  # so that the same bundle gives the same file


def write_fmu(
    bundle: Bundle, sensors: Iterable[str] | None, out: Path, platform_names: Iterable[str]
) -> tuple[list[str], bool]:
    """Gives its sensors, and whether their self-check ran here. Each binary also runs that when it is loaded."""
    if out.suffix.lower() != ".fmu" or out.is_dir():
        raise EdgevsError(f"{out} is no name for an FMU, which is one file. Write it as in: --out sensors.fmu")
    platforms, identifier = find_platforms(platform_names), _identifier(out.stem)
    # A real-time rig links the sources of several FMUs into one program, so each needs names of its own.
    prefix = f"fmu{zlib.crc32(identifier.encode()):08x}"
    library = Library(Selection(bundle, sensors, prefix=prefix, in_double=True))
    wrapper = _wrapper(library, identifier)
    sources = library.files | wrapper
    members = {"modelDescription.xml": model_description(library, identifier, _compiled(sources))}
    for platform in platforms:
        members[f"binaries/{platform.name}/{identifier}.{platform.suffix}"] = _binary(platform, library, wrapper)
    members |= {f"sources/{name}": content.encode() for name, content in sources.items()}
    with new_file(out) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, content in members.items():
            entry = zipfile.ZipInfo(name, _SOME_DATE)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return list(library.selection.sensors), any(platform.runs_here for platform in platforms)


def _identifier(stem: str) -> str:
    """FMI wants a name of C."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", stem)[:60]
    return name if name[:1].isalpha() else f"sensors_{name}"


def _wrapper(library: Library, identifier: str) -> dict[str, str]:
    """The files that make an FMU of the library."""
    function_prefix = [
        "#if !defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX)",
        f"#define FMI2_FUNCTION_PREFIX {_IDENTIFIER}_",
        "#endif",
    ]
    facts = text.defines({"FMU_NO_VALUE": NO_VALUE, **stepping_constants(library.selection)})
    header = text.header(_MODEL_HEADER, ["\n".join(function_prefix), facts])
    files = library.renamed(shipped(__package__) | {_MODEL_HEADER: header})
    return {name: content.replace(_IDENTIFIER, identifier) for name, content in files.items()}


def _compiled(files: Iterable[str]) -> list[str]:
    return [name for name in files if name.endswith(".c")]


def _binary(platform: Platform, library: Library, wrapper: dict[str, str]) -> bytes:
    log.info("compiling the FMU for %s with %s", platform.name, Path(platform.compiler[0]).name)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_files(folder, library.files)
        if platform.runs_here:
            parts = checked_objects(platform.compiler, folder, _FLAGS, library.selection.bundle.path)
        else:
            parts = _compiled(library.files)
        write_files(folder, wrapper)
        binary = f"fmu.{platform.suffix}"
        linking = ["-shared", *_compiled(wrapper), *parts, "-o", binary, "-lm"]
        run_compiler([*platform.compiler, "-std=c99", *_FLAGS, *linking], folder)
        return (folder / binary).read_bytes()
