"""The platforms that an FMU can have a binary for, and the compiler for each."""

import importlib.util
import os
import platform
import shutil
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from edgevs_exporters.compiler import find_compiler
from edgevs_runtime.base.errors import EdgevsError

_ZIG_TARGETS = {"linux64": "x86_64-linux-gnu.2.17", "win64": "x86_64-windows-gnu"}  # 2.17 is an old C library
_MINGW = "x86_64-w64-mingw32-gcc"
_MINGW_OPTIONS = ["-static", "-Wl,--no-insert-timestamp"]  # it needs no DLL of MinGW, and is the same at each build
_X86 = ("x86_64", "amd64", "x86", "i386", "i686")


@dataclass(frozen=True)
class Platform:
    name: str  # of its folder in binaries/
    compiler: list[str]

    @property
    def runs_here(self) -> bool:
        return self.name == this_platform()

    @property
    def suffix(self) -> str:
        return "dylib" if "darwin" in self.name else "dll" if "win" in self.name else "so"


def this_platform() -> str:
    """FMI 2.0 means x86 by its six names, so another processor gets the name that FMI 3.0 has for it."""
    system = {"win32": "windows", "darwin": "darwin"}.get(sys.platform, "linux")
    bits, machine = 64 if sys.maxsize > 1 << 32 else 32, platform.machine().lower()
    if machine in _X86:
        return f"{system.removesuffix('dows')}{bits}"
    return f"aarch{bits}-{system}" if machine.startswith(("arm", "aarch")) else f"{machine}-{system}"


def find_platforms(names: Iterable[str]) -> list[Platform]:
    """This machine's, if none is named."""
    wanted = list(dict.fromkeys(name.strip().lower() for name in names)) or [this_platform()]
    known = dict.fromkeys([*_ZIG_TARGETS, this_platform()])
    for name in wanted:
        if name not in known:
            raise EdgevsError(
                f"there is no compiler here for the platform '{name}'. Choose {' or '.join(known)}; "
                "on any other, compile the sources that the FMU carries"
            )
    return [Platform(name, _compiler_for(name)) for name in wanted]


def _compiler_for(name: str) -> list[str]:
    zig = _zig(name)
    if name == this_platform():
        try:
            return find_compiler()
        except EdgevsError:
            if zig is None or os.environ.get("CC"):
                raise
    elif name == "win64" and (mingw := shutil.which(_MINGW)):
        return [os.path.abspath(mingw), *_MINGW_OPTIONS]
    if zig is None:
        other = ", or install mingw-w64" if name == "win64" else ""
        raise EdgevsError(f'--platform {name} needs a cross-compiler. Run: pip install ".[windows]"{other}')
    return zig


def _zig(name: str) -> list[str] | None:
    """The C compiler in the package ziglang, which builds for any system on any other."""
    package = importlib.util.find_spec("ziglang")
    if name not in _ZIG_TARGETS or package is None or package.origin is None:
        return None
    return [str(Path(package.origin).with_name("zig")), "cc", "-target", _ZIG_TARGETS[name]]
