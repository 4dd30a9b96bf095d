"""The structures of the C that Python touches. The library only compiles if they lie as they do here."""

from ctypes import (
    POINTER,
    Structure,
    c_bool,
    c_double,
    c_float,
    c_int32,
    c_int64,
    c_uint16,
    c_uint32,
    c_void_p,
)
from typing import Any

MOST_IN_32_BITS = (1 << 32) - 1


def _of(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Signal(Structure):
    _fields_ = (
        *_of(c_double, "value last_value last_good"),
        ("still_for", c_uint32),
        *_of(c_uint16, "age run"),
        ("symptoms", c_bool * 8),
        *_of(c_bool, "is_faulty is_marked_late"),
    )


class Rate(Structure):
    _fields_ = (*_of(c_double, "level rate"), ("wait", c_uint32))


class Progress(Structure):
    _fields_ = (
        *_of(c_int64, "stepped_tick fed_tick"),
        ("young_for", c_uint32),
        ("waits", c_uint16),
        *_of(c_bool, "has_stepped was_fed"),
    )


class Anchor(Structure):
    _fields_ = (
        ("tick", c_int64),
        *_of(c_float, "value half_width"),
        *_of(c_bool, "is_set was_resting was_off resumes"),
    )


class Corrected(Structure):
    _fields_ = (("tick", c_int64), ("is_set", c_bool))


class Told(Structure):
    _fields_ = (("tick", c_int64), ("value", c_float), *_of(c_bool, "is_waiting is_new"))


class ServedHistory(Structure):
    _fields_ = (
        *_of(c_void_p, "sums held lengths spares"),
        *_of(c_int64, "rows end next_tick"),
        ("has_next_tick", c_bool),
    )


class ServedBlock(Structure):
    _fields_ = (("first_tick", c_int64), *_of(c_void_p, "numbers codes"), ("history", ServedHistory))


class ServedInput(Structure):
    _fields_ = (("signal", POINTER(Signal)), ("rate", POINTER(Rate)), ("row", c_int32))


class ServedGraph(Structure):
    _fields_ = (
        ("engine", c_void_p),
        ("progress", POINTER(Progress)),
        *_of(POINTER(c_float), "state check_levels"),
        ("row", c_int32),
        ("failures", c_uint32),
        ("is_failing", c_bool),
    )


class ServedSensor(Structure):
    _fields_ = (
        ("margin", POINTER(c_float)),
        ("anchor", POINTER(Anchor)),
        ("corrected", POINTER(Corrected)),
        ("told", POINTER(Told)),
        ("every", c_int64),
        ("column", c_int32),
    )


class DecodedSamples(Structure):
    _fields_ = (*_of(c_void_p, "frames columns values failures"), ("count", c_int64))


BY_NAME_IN_C: dict[str, type[Structure]] = {
    "edgevs_signal": Signal,
    "edgevs_rate": Rate,
    "edgevs_progress": Progress,
    "edgevs_anchor": Anchor,
    "edgevs_corrected": Corrected,
    "edgevs_told": Told,
    "served_history": ServedHistory,
    "served_block": ServedBlock,
    "served_input": ServedInput,
    "served_graph": ServedGraph,
    "served_sensor": ServedSensor,
    "decoded_samples": DecodedSamples,
}
