"""How an ARXML's raw values become physical ones.

cantools reads a scale only from the system signal and only of two categories, and otherwise gives the raw value. Of
several scales it takes the last, and it takes all signals of AUTOSAR 3 for unsigned.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element

from edgevs_runtime.bus.databases.arxml_tree import Tree
from edgevs_runtime.bus.databases.definitions import Definition, Message, Remarks
from edgevs_runtime.bus.signals import NOT_AVAILABLE

_OTHER_ENCODINGS = ("1C", "SM", "BCD-P", "BCD-UP")
_MOST_VALUES_OF_A_LABEL = 16


@dataclass(frozen=True)
class Coding:
    scaling: tuple[float, float] | None = None  # the scale and the offset
    unit: str = ""
    labels: tuple[tuple[int, str], ...] = ()
    has_negative_values: bool = False
    why_unusable: str = ""


class _NotLinear(Exception):
    pass


def codings_in(tree: Tree) -> dict[str, set[Coding]]:
    """By the signal's name, which several may have."""
    codings: dict[str, set[Coding]] = {}
    for signal in tree.all(tree.root, "I-SIGNAL"):
        codings.setdefault(tree.text(signal, "SHORT-NAME"), set()).add(_coding(tree, signal))
    return codings


def apply_codings(message: Message, codings: Mapping[str, set[Coding]], remarks: Remarks) -> Message:
    """In place, since signals refer to their multiplexers. Those that cannot be decoded are left out."""
    kept = []
    for signal in message.signals:
        coding = _among_namesakes(signal, codings.get(signal.name, {Coding()}))
        if coding.why_unusable:
            remarks.losses.append(f"{message.name}.{signal.name}, {coding.why_unusable}")
            continue
        if coding.scaling and coding.scaling != (signal.scale, signal.offset):
            signal.scale, signal.offset = coding.scaling
            signal.unit = coding.unit or signal.unit
        signal.labels = dict(coding.labels) | signal.labels
        signal.is_signed |= coding.has_negative_values
        kept.append(signal)
    return replace(message, signals=kept)


def _among_namesakes(signal: Definition, codings: set[Coding]) -> Coding:
    if len(codings) == 1:
        return next(iter(codings))
    are_read_rightly = not any(each.why_unusable or each.has_negative_values for each in codings)
    if are_read_rightly and (signal.scale, signal.offset) in {each.scaling or (1, 0) for each in codings}:
        return Coding()
    return Coding(why_unusable="whose name another signal with another scale has too")


def _coding(tree: Tree, signal: Element) -> Coding:
    """The signal's own method, which describes it on the bus, goes before that of its system signal."""
    system_signals = tree.targets([signal], "SYSTEM-SIGNAL-REF")
    types = tree.targets(system_signals, "DATA-TYPE-REF")  # AUTOSAR 3
    for base_type in tree.targets([signal], "BASE-TYPE-REF"):
        if (encoding := tree.text(base_type, "BASE-TYPE-ENCODING")) in _OTHER_ENCODINGS:
            return Coding(why_unusable=f"whose encoding {encoding} is not read")
    limits = [tree.text(each, "LOWER-LIMIT") for each in types if each.tag.endswith("}INTEGER-TYPE")]
    coding = Coding(has_negative_values=any(limit.startswith("-") for limit in limits))
    for method in tree.targets([signal, *system_signals, *types], "COMPU-METHOD-REF"):
        try:
            coding = replace(coding, scaling=_scaling(tree, method), labels=coding.labels or _labels(tree, method))
        except (_NotLinear, ValueError, ArithmeticError):
            return Coding(why_unusable="whose conversion is not one scale and offset")
        if coding.scaling:
            units = tree.targets([method], "UNIT-REF")
            return replace(coding, unit=tree.text(units[0], "DISPLAY-NAME") if units else "")
    return coding


def _scales(tree: Tree, method: Element) -> list[Element]:
    return [scale for way in tree.all(method, "COMPU-INTERNAL-TO-PHYS") for scale in tree.all(way, "COMPU-SCALE")]


def _scaling(tree: Tree, method: Element) -> tuple[float, float] | None:
    """None where it has only labels. A formula for a single raw value marks that value, and does not count."""
    formulas = [scale for scale in _scales(tree, method) if tree.all(scale, "COMPU-RATIONAL-COEFFS")]
    if tree.text(method, "CATEGORY") == "TAB-NOINTP":
        raise _NotLinear
    if not formulas:
        inverse = {_line(tree, each) for each in tree.all(method, "COMPU-RATIONAL-COEFFS")}
        if inverse - {(1, 0)}:
            raise _NotLinear
        return None
    lines = {_line(tree, scale) for scale in [each for each in formulas if not _is_a_point(tree, each)] or formulas}
    if len(lines) > 1:
        raise _NotLinear
    return lines.pop()


def _is_a_point(tree: Tree, scale: Element) -> bool:
    return tree.text(scale, "LOWER-LIMIT") == tree.text(scale, "UPPER-LIMIT") != ""


def _line(tree: Tree, scale: Element) -> tuple[float, float]:
    def coefficients(tag: str) -> list[float]:
        return [_number(value.text or "") for part in tree.all(scale, tag) for value in tree.all(part, "V")]

    offset, factor, *higher = [*coefficients("COMPU-NUMERATOR"), 0, 0]
    divisor, *higher_below = coefficients("COMPU-DENOMINATOR") or [1]
    if any(higher) or any(higher_below):
        raise _NotLinear
    return factor / divisor, offset / divisor


def _number(text: str) -> float:
    return int(text, 16) if "x" in text.lower() else float(text)


def _labels(tree: Tree, method: Element) -> tuple[tuple[int, str], ...]:
    """Those that stand for no measurement, also over a few values."""
    labels = []
    for scale in _scales(tree, method):
        texts = [(each.text or "").strip() for each in tree.all(scale, "VT")]
        limits = tree.text(scale, "LOWER-LIMIT"), tree.text(scale, "UPPER-LIMIT")
        if texts and NOT_AVAILABLE.fullmatch(texts[0]) and all(map(str.isdecimal, limits)):
            first, last = map(int, limits)
            if last - first < _MOST_VALUES_OF_A_LABEL:
                labels += [(raw, texts[0]) for raw in range(first, last + 1)]
    return tuple(labels)
