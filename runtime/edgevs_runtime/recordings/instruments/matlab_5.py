"""MAT files up to version 7, through SciPy."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, matlab

from edgevs_runtime.recordings.instruments.channels import Recording
from edgevs_runtime.recordings.instruments.variables import MAX_DEPTH, OBJECT, Other, as_recording


def read(path: Path) -> Recording:
    with path.open("rb") as file:
        variables = loadmat(file)
    return as_recording({_name(key, value): _plain(value, 0) for key, value in variables.items() if key[:2] != "__"})


def _name(key: str, value: Any) -> str:
    """SciPy files an object under None, and keeps its name inside it."""
    return value[0][0].decode() if key == "None" and isinstance(value, matlab.MatlabOpaque) else key


def _plain(value: Any, depth: int) -> Any:
    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject | matlab.MatlabFunction):
        return OBJECT
    if not isinstance(value, np.ndarray) or depth > MAX_DEPTH:
        return Other("sparse, damaged or too deeply nested")
    if value.dtype.names:
        structs = [{key: _plain(struct[key], depth + 1) for key in value.dtype.names} for struct in value.ravel("F")]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype == object:
        return [_plain(cell, depth + 1) for cell in value.ravel("F")]
    if value.dtype.kind == "U":
        return "".join(value.ravel()) if value.size < 2 else value.ravel().tolist()
    return value
