"""How `explain` prints what a model or a bundle was made from."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING

from edgevs.cli.output import print_table, say

if TYPE_CHECKING:
    from edgevs.evaluation.origin import Origin

_UNRECORDED = "by a release before 1.2, which kept no record"


def print_origin(origin: "Origin") -> None:
    if origin.bundle:
        say(f"Bundle {origin.bundle}, exported {_by(origin.export_version, origin.export_options)}")
    for number, training in enumerate(origin.trainings):
        subject = "\nIt started from model" if number else "Model"
        say(f"{subject} {training.model}, trained {_by(training.version, training.options)}")
        if training.files:
            rows = [(used.name, used.role, used.sha256[:16]) for used in training.files]
            print_table(["file", "used for", "SHA-256 begins"], rows)
    if origin.spec:
        say("\nThe spec:")
        for line in origin.spec.splitlines():
            say(f"  {line}".rstrip())


def _by(version: str, options: Mapping[str, object]) -> str:
    if not version:
        return _UNRECORDED
    given = ", ".join(f"{name}={json.dumps(value, ensure_ascii=False)}" for name, value in options.items())
    return f"by edgevs {version} with {given or 'the defaults'}"
