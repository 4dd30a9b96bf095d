"""What battery cyclers' exports hide."""

import re
from typing import Any

from edgevs_runtime.recordings.tables.cells import numbers_in
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.header import Header

_STATE = re.compile(r"(?i)state|status|md|mode|step ?type")
_CURRENT = re.compile(r"(?i)(?:m?amps|current)(?: ?[\[(].*)?")
_DISCHARGE = r"(?i)d|.*(?:dchg|discharge).*"


def warn_of_unsigned_current(frame: Any, header: Header, findings: Findings) -> None:
    """Some give only the size of the current, and its direction as a letter, which is no signal."""
    states = [c for c in header.columns if _STATE.fullmatch(header.names[c]) and frame[c].dtype.kind == "O"]
    currents = [c for c in header.columns if _CURRENT.fullmatch(header.names[c])]
    if not states or not currents:
        return
    is_discharge = frame[states[0]].astype(str).str.strip().str.fullmatch(_DISCHARGE).to_numpy(bool, na_value=False)
    current = numbers_in(frame[currents[0]], header.decimal)
    if (current[is_discharge] > 0).any() and not (current < 0).any():
        findings.warn(
            f"'{header.names[currents[0]]}' has no sign, and only '{header.names[states[0]]}' tells charge from "
            "discharge, so a model cannot. Export it with a signed current"
        )
