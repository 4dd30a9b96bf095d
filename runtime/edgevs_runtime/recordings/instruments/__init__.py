"""Measurement files of MATLAB, LabVIEW, MoTeC and robots. Each format has `read(path)`, which gives a `Recording`."""

import re
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from edgevs_runtime.base.errors import EdgevsError, listed, missing_extra
from edgevs_runtime.base.streams import Damage, seekable
from edgevs_runtime.recordings.instruments.channels import Recording, Unreadable
from edgevs_runtime.recordings.instruments.isolation import read_isolated


@dataclass(frozen=True)
class _Format:
    name: str
    signature: bytes
    module: str
    library: str = ""
    extra: str = ""


_FORMATS = (
    _Format("MATLAB", rb"MATLAB.{118}(?:\x00\x02IM|\x02\x00MI)", "matlab_73", "h5py", "matlab"),
    _Format("MATLAB", rb"MATLAB \d\.\d MAT-file", "matlab_5", "scipy", "matlab"),
    _Format("TDMS", rb"TDSm", "tdms", "nptdms", "tdms"),
    _Format("MCAP", rb"\x89MCAP", "mcap_json", "mcap", "mcap"),
    _Format("MoTeC", rb"\x40\0{7}.{3}\0", "motec"),
    _Format("LabVIEW", rb"(?:\xef\xbb\xbf)?LabVIEW Measurement[\t,;]*\r?\n", "lvm"),
)


def _format_of(head: bytes) -> _Format | None:
    return next((known for known in _FORMATS if re.match(known.signature, head, re.DOTALL)), None)


def recognises(head: bytes) -> bool:
    return _format_of(head) is not None


def read(path: Path, head: bytes, damage: Damage) -> Recording:
    known = _format_of(head)
    assert known
    if known.library and find_spec(known.library) is None:
        raise missing_extra(known.library, known.extra, f"reading {path}")
    module = f"{__name__}.{known.module}"
    try:
        with seekable(path, damage) as plain:
            recording = read_isolated(module, plain) if known.library else import_module(module).read(plain)
    except Unreadable as why:
        raise EdgevsError(f"{path} ({known.name}) cannot be read: {why}") from why
    if not recording.channels:
        others = f", only {listed(recording.left_out)}" if recording.left_out else ""
        damaged = "".join(f": {remark}" for remark in recording.remarks[:1])
        raise EdgevsError(
            f"{path} ({known.name}) has no series of numbers{others}{damaged}. Export it again, or as CSV"
        )
    damage.remarks += recording.remarks + ([f"left out {listed(recording.left_out)}"] if recording.left_out else [])
    return recording
