"""What a model or a bundle was made from. It has no date and no folder, so that the same training gives the same."""

import inspect
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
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


def lineage(trainings: Sequence[Training], checksum: str) -> list[Training]:
    """A stored model's trainings, with its fingerprint in the first."""
    own, *earlier = trainings or [Training("", "", {}, [])]
    return [replace(own, model=checksum[:FINGERPRINT_DIGITS]), *earlier]


def chosen_options(function: Callable[..., object], arguments: Mapping[str, object]) -> dict[str, Any]:
    """Those of its arguments that are not at their defaults, as plain data, and without those that are paths."""
    paths = ("files", "dbc", "out", "model", "from_model", "reference", "spec")
    parameters = [p for name, p in inspect.signature(function).parameters.items() if name not in paths]
    plain = ((p.name, _plain(arguments[p.name]), _plain(p.default)) for p in parameters)
    return {name: value for name, value, default in plain if value != default and value not in ([], {})}


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {str(key): _plain(part) for key, part in value.items()}
    if isinstance(value, bool | str) or value is None:
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, set | frozenset):
        return [_plain(part) for part in sorted(value)]
    return [_plain(part) for part in value] if isinstance(value, Iterable) else type(value).__name__


def fingerprint_of(document: Path) -> str:
    """How the checksum in a verified model.json or manifest.json begins, so a search for it finds that file."""
    return str(json.loads(document.read_bytes())["checksum"][:FINGERPRINT_DIGITS])
