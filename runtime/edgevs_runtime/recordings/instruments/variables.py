"""MATLAB's variables as channels. Each version's reader gives them as arrays, text, dicts for structs, and lists."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from edgevs_runtime.recordings.instruments.channels import Channel, Recording, Setting

MAX_DEPTH = 12
_MOST_COLUMNS = 1000
_HOLDS_THE_VALUES = ("values", "value", "data", "signals")  # such a field is called as its struct is
_HOLDS_THE_NAME = ("label", "name")
_HOLDS_THE_UNIT = ("unit", "units")


@dataclass(frozen=True)
class Other:
    """What is not read."""

    kind: str


OBJECT = Other("an object, such as a table or a timeseries: save its columns as vectors, or use writetimetable")


def as_recording(variables: dict[str, Any]) -> Recording:
    recording = Recording()
    for name, value in variables.items():
        _add(value, (name,), "", recording)
    return recording


def _add(value: Any, path: tuple[str, ...], unit: str, recording: Recording) -> None:
    if isinstance(value, Other):
        recording.left_out.append(f"'{'.'.join(path)}' ({value.kind})")
    elif isinstance(value, dict):
        _add_struct(value, path, recording)
    elif isinstance(value, list):
        _add_list(value, path, recording)
    elif isinstance(value, np.ndarray):
        _add_array(value.squeeze(), path, unit, recording)


def _text(struct: dict[str, Any], fields: tuple[str, ...]) -> str:
    return next((value for key, value in struct.items() if key.lower() in fields and isinstance(value, str)), "")


def _add_struct(struct: dict[str, Any], path: tuple[str, ...], recording: Recording) -> None:
    """Simulink and dSPACE keep a signal as a struct of its name, its unit and its values."""
    has_series = [key for key, value in struct.items() if isinstance(value, np.ndarray) and value.size > 1]
    name = _text(struct, _HOLDS_THE_NAME) or path[-1]
    is_one_signal = len(has_series) == 1 and has_series[0].lower() in _HOLDS_THE_VALUES
    for key, value in struct.items():
        if is_one_signal and isinstance(value, np.ndarray) and value.size == 1:  # as its rate, which goes where it goes
            _add(value, (*path[:-1], name, key), "", recording)
        elif key.lower() in _HOLDS_THE_VALUES and not isinstance(value, list):
            # Beside a clock of its own, it stays inside the struct, so that the two go together.
            outside = path if len(has_series) > (key in has_series) else path[:-1]
            _add(value, (*outside, name), _text(struct, _HOLDS_THE_UNIT), recording)
        else:
            _add(value, (*path, key), "", recording)


def _add_list(items: list[Any], path: tuple[str, ...], recording: Recording) -> None:
    """A cell array or an array of structs, which may also be a series with one item for each time."""
    if len(items) == 1:
        _add(items[0], path, "", recording)
    elif items and all(isinstance(item, str) for item in items):
        if any(word in path[-1].lower() for word in ("time", "date")):
            recording.add(Channel(path, np.array(items)))
    elif items and all(isinstance(item, np.ndarray) and item.size == 1 for item in items):
        _add_array(np.array([item.item() for item in items]), path, "", recording)
    elif len(items) > _MOST_COLUMNS:
        _add(Other(f"an array of {len(items):,} structs or cells"), path, "", recording)
    else:
        for number, item in enumerate(items, 1):
            _add(item, (*path[:-1], f"{path[-1]}_{number}"), "", recording)


def _add_array(array: np.ndarray, path: tuple[str, ...], unit: str, recording: Recording) -> None:
    if array.dtype.kind not in "fiub" or array.ndim > 2 or (array.ndim == 2 and min(array.shape) > _MOST_COLUMNS):
        _add(Other("no vector or matrix of real numbers"), path, "", recording)
    elif array.ndim == 0:
        recording.settings.append(Setting(path[:-1], path[-1], str(array)))
    elif array.ndim == 1:
        recording.add(Channel(path, array.astype(float), unit))
    else:  # time runs along its longer side
        for number, column in enumerate(array.T if len(array) >= array.shape[1] else array, 1):
            recording.add(Channel((*path[:-1], f"{path[-1]}_{number}"), column.astype(float), unit))
