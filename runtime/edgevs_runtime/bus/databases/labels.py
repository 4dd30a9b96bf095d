"""What a signal's value table and its protocol say about raw values that are no measurement."""

import re
from typing import NamedTuple

from edgevs_runtime.bus import j1939
from edgevs_runtime.bus.databases.definitions import Definition
from edgevs_runtime.bus.databases.protocols import Protocol
from edgevs_runtime.bus.signals import NOT_AVAILABLE

# These see labels in lower case, with spaces between their words.
_AT_THE_TOP = re.compile(r"init\w*|(?:sensor )?fault\w*|unknown|undefined|no ?data ?\w*|not ?ready")
_NO_STATE = re.compile(
    r"(?<!no )(?<!no)error|(?:not? ?|un)avail|invalid|reserved|not ?(?:ready|valid|used|defined|supported|installed)"
    r"|undefined|unused|do ?n.?t ?care|no ?action|out ?of ?range|parameter ?specific|\bsna\b|\bn/?a\b|^$"
)
_DECORATION = re.compile(r"[^\s!#-Z_a-z]")
_TOP_VALUES = 4  # of a wide field, where makers put their marks


class Meaning(NamedTuple):
    has_states: bool
    not_available: tuple[int, ...]
    reserved: tuple[tuple[int, int], ...] | None


def meaning_of(signal: Definition, protocol: Protocol) -> Meaning:
    count = 1 << signal.length
    labels = {raw % count: _plain(text) for raw, text in signal.labels.items()}
    marks = {raw for raw, text in labels.items() if _is_mark(raw, text, signal)}
    has_states = _has_states(signal, len(labels), len(labels) - len(marks))
    if signal.invalid is not None and -count < signal.invalid < count:
        marks.add(signal.invalid % count)
    if has_states or signal.is_float or signal.length == 1:
        marks = set()
    return Meaning(has_states, tuple(sorted(marks)), _reserved(signal, labels, protocol))


def _plain(label: str) -> str:
    return re.sub(r"[\s_-]+", " ", _DECORATION.sub("", label)).strip().lower()


def _is_mark(raw: int, text: str, signal: Definition) -> bool:
    largest = (1 << (signal.length - signal.is_signed)) - 1
    is_at_the_top = signal.length >= 8 and abs(largest - raw) < _TOP_VALUES
    return bool(NOT_AVAILABLE.fullmatch(text) or (is_at_the_top and _AT_THE_TOP.fullmatch(text)))


def _has_states(signal: Definition, labelled: int, ordinary: int) -> bool:
    if labelled >= 0.75 * (1 << signal.length):
        return True
    measures = signal.scale != 1 or signal.offset != 0 or signal.unit.strip(" -") != ""
    return not measures and ordinary > (0 if signal.length < 8 else 2)


def _reserved(signal: Definition, labels: dict[int, str], protocol: Protocol) -> tuple[tuple[int, int], ...] | None:
    """The protocol's range, less the values in it that are named as ordinary states."""
    if protocol == "plain":
        return None
    usual = j1939.reserved_range(signal.length, signal.is_signed, nmea=protocol == "nmea")
    if usual is None or signal.is_float:
        return ()
    first, last = usual
    states = sorted(raw for raw, text in labels.items() if first <= raw <= last and not _NO_STATE.search(text))
    starts = [first, *(raw + 1 for raw in states)]
    ends = [*(raw - 1 for raw in states), last]
    return tuple((start, end) for start, end in zip(starts, ends, strict=True) if start <= end)
