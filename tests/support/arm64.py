"""The base install for ARM64, to be run under qemu-user: Debian's Python, and the ARM64 wheels of all dependencies.

It is unpacked into a folder, and changes nothing on this machine.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from support import ROOT

QEMU = ["qemu-aarch64", "-cpu", "cortex-a72"]  # a Raspberry Pi 4
COMPILER = "aarch64-linux-gnu-gcc"
TOOLS = [QEMU[0], COMPILER, "apt-get", "dpkg-deb"]
_PLATFORMS = ["manylinux2014_aarch64", *(f"manylinux_2_{minor}_aarch64" for minor in range(17, 36))]


def _run(*arguments):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def _unpack_python(folder):
    """With lists and a status of apt's own, so that it resolves for an empty ARM64 machine."""
    apt = folder / "apt"
    for part in ("lists/partial", "archives/partial"):
        (apt / part).mkdir(parents=True)
    (apt / "status").touch()
    settings = {
        "APT::Architecture": "arm64",
        "APT::Architectures": "arm64",
        "Dir::State": apt,
        "Dir::State::status": apt / "status",
        "Dir::Cache": apt,
    }
    command = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in settings.items())]
    _run(*command, "update")
    _run(*command, "install", "--download-only", "--no-install-recommends", "python3", "libstdc++6")
    for package in apt.glob("archives/*.deb"):
        _run("dpkg-deb", "--extract", package, folder / "root")
    if not (folder / "root/lib").exists():  # newer releases have it as a link, which no package holds
        (folder / "root/lib").symlink_to("usr/lib")


def describe_processor(root):
    """Older qemu shows the host's /proc/cpuinfo, on which ONNX Runtime crashes. It prefers files under `root`."""
    fields = {
        "Features": "fp asimd evtstrm crc32 cpuid",
        "CPU implementer": "0x41",
        "CPU architecture": "8",
        "CPU variant": "0x0",
        "CPU part": "0xd08",
        "CPU revision": "3",
    }
    core = "".join(f"{name}\t: {value}\n" for name, value in fields.items())
    (root / "proc").mkdir(exist_ok=True)
    (root / "proc/cpuinfo").write_text("".join(f"processor\t: {n}\n{core}\n" for n in range(os.cpu_count())))


def install(folder: Path):
    """Gives the command that stands for `edgevs`, and its environment."""
    _unpack_python(folder)
    root, site = folder / "root", folder / "site"
    describe_processor(root)
    python = (root / "usr/bin/python3").resolve()
    ignored = shutil.ignore_patterns(".*", "build", "demo", "*.egg-info", "__pycache__")
    source = shutil.copytree(ROOT, folder / "source", ignore=ignored)
    _run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, source)
    _run(
        *(sys.executable, "-m", "pip", "install", "--quiet", "--target", site, "--only-binary=:all:"),
        *(f"--platform={name}" for name in _PLATFORMS),
        f"--python-version={python.name.removeprefix('python')}",
        *folder.glob("*.whl"),
    )
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(folder),
        "PYTHONHOME": str(root / "usr"),
        "PYTHONPATH": str(site),
        "CC": COMPILER,  # an emulated program can start this machine's programs, but no other emulated one
    }
    return [*QEMU, "-L", str(root), str(python), "-m", "edgevs"], environment
