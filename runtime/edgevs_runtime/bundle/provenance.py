"""What a model or a bundle was made from. It has no date and no folder, so that the same training gives the same."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

FINGERPRINT_DIGITS = 16


@dataclass(frozen=True)
class Used:
    """A file of a training."""

    name: str
    sha256: str
    role: str  # of a drive's file, what its ticks were used for; or reference, database or spec
    drive: str = ""


@dataclass(frozen=True)
class Training:
    model: str  # its fingerprint; empty within that model itself
    version: str  # of edgevs
    options: dict[str, Any]  # of `train`, where they were not left at their defaults
    files: list[Used]


@dataclass(frozen=True)
class Provenance:
    trainings: list[Training] = field(default_factory=list)  # the model's own, then those of the models it came from
    export_version: str = ""  # of a bundle
    export_options: dict[str, Any] = field(default_factory=dict)


def fingerprint_of(document: Path) -> str:
    """How the checksum in a verified model.json or manifest.json begins, so a search for it finds that file."""
    return str(json.loads(document.read_bytes())["checksum"][:FINGERPRINT_DIGITS])
