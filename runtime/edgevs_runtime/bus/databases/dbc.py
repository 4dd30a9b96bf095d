"""DBC as it is found in the field. Only the statements that decoding needs are read, so the rest may be anything."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from edgevs_runtime.bus.databases.definitions import Definition, Message, Remarks, cycle_of
from edgevs_runtime.bus.frames import EXTENDED, ID_BITS
from edgevs_runtime.bus.signals import MAX_PAYLOAD

_STRING = r'"(?:\\"(?!\s*;\s*$)|[^"])*"'
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_KEYWORD = r"(?:BO_|SG_|CM_|BA_\w*|VAL_\w*|SIG_\w+|SG_MUL_VAL_|BO_TX_BU_|EV_|BU_|BS_|NS_)"
_STATEMENT_START = re.compile(rf"\s*{_KEYWORD}(?:\s|:|$)")
_MESSAGE = re.compile(r"BO_\s+(\d+|0x[0-9A-Fa-f]+)\s+([^:]+?)\s*:\s*(\d+)\s*([^\s;]*)")
_SIGNAL = re.compile(
    rf"SG_\s+([^:]+?)(?:\s+(M|m\d+M?|m))?\s*:\s*(\d+)\s*\|\s*(\d+)\s*@\s*([01])\s*([-+])\s*"
    rf'\(\s*({_NUMBER})\s*,\s*({_NUMBER})\s*\)\s*(?:\[[^\]]*\])?\s*(?:"(.*)")?'
)
_ABOUT_A_SIGNAL = re.compile(r"(VAL_|SIG_VALTYPE_|SG_MUL_VAL_)\s+(\d+)\s+([^\s:\"]+)[\s:]*(.*)", re.DOTALL)
_ATTRIBUTE = re.compile(r'BA_(DEF_DEF_)?\s+"(\w+)"\s+(?:(?:BO_\s+(\d+)|SG_\s+(\d+)\s+(\S+))\s+)?"?([^";]*)')
_ENUM = re.compile(r'BA_DEF_\s+BO_\s+"(\w+)"\s+ENUM(.*)', re.DOTALL)
_PARKED = "VECTOR__INDEPENDENT_SIG_MSG"
_MOST_SWITCH_VALUES = 65_536


@dataclass
class _Written:
    """A message, with what further statements say of it."""

    message: Message
    signals: dict[str, Definition] = field(default_factory=dict)  # by the short name in the file
    marks: dict[str, str] = field(default_factory=dict)  # of multiplexing, likewise: M, m3 or m3M
    attributes: dict[str, str] = field(default_factory=dict)


def read(text: str, remarks: Remarks) -> list[Message]:
    return _Reader(text, remarks).messages()


class _Reader:
    def __init__(self, source: str, remarks: Remarks) -> None:
        self._written: list[_Written] = []
        self._repairs, self._losses = remarks.repairs, remarks.losses
        self._by_id: dict[int, list[_Written]] = {}
        self._defaults: dict[str, str] = {}
        self._enums: dict[str, list[str]] = {}
        statements = list(self._statements(source))
        self._read_layouts(statements)
        for _, statement in statements:
            if match := _ABOUT_A_SIGNAL.match(statement):
                self._read_detail(*match.groups())
            elif match := _ENUM.match(statement):
                self._enums[match[1]] = re.findall(r'"([^"]*)"', match[2])
            elif match := _ATTRIBUTE.match(statement):
                self._read_attribute(*match.groups()[1:])
        if re.search(r"(?m)^\s*NS_\b", source) and not re.search(r"(?m)^\s*BS_\s*:", source):
            self._repairs["missing section"] += 1

    def messages(self) -> list[Message]:
        for written in self._written:
            self._apply_attributes(written)
            _apply_marks(written)
            written.message.signals = list(written.signals.values())
        return [written.message for written in self._written]

    def _attribute(self, written: _Written, name: str) -> str:
        value = written.attributes.get(name, self._defaults.get(name, ""))
        labels = self._enums.get(name, [])
        return labels[int(value)] if value.isdecimal() and int(value) < len(labels) else value

    def _apply_attributes(self, written: _Written) -> None:
        message = written.message
        frame_format = self._attribute(written, "VFrameFormat")
        protocol = self._attribute(written, "ProtocolType").upper()
        follows_j1939 = "VFrameFormat" not in written.attributes and bool(re.search("J1939|11783|ISOBUS", protocol))
        message.name = written.attributes.get("SystemMessageLongSymbol") or message.name
        message.says_nmea = "NMEA" in protocol
        message.j1939 = message.frame_id >= EXTENDED and ("J1939" in frame_format or message.says_nmea or follows_j1939)
        message.is_fd = "FD" in frame_format
        message.send_type = self._attribute(written, "GenMsgSendType")
        message.cycle = cycle_of(self._attribute(written, "GenMsgCycleTime"))
        message.stated_transport = self._attribute(written, "TransportProtocolType")

    def _statements(self, source: str) -> Iterator[tuple[int, str]]:
        lines = re.split(r"\r\n|\r|\n", source)
        number = 0
        while number < len(lines):
            start, statement = number, lines[number].strip()
            number += 1
            if statement.startswith("CM_") and not re.search(rf"{_STRING}\s*;?$", statement):
                number = _end_of_comment(lines, number)
            elif re.match(r"(?:VAL_|BA_\w*|SG_MUL_VAL_|SIG_VALTYPE_)\s+\S", statement):
                while ";" not in statement and number < len(lines) and not _STATEMENT_START.match(lines[number]):
                    statement += " " + lines[number].strip()
                    number += 1
            elif statement.startswith("CM_ ") and statement.endswith('"'):
                self._repairs["comment without ';'"] += 1
            # Several statements may share a line.
            parts = [statement] if statement.startswith("CM_") else re.split(rf";\s*(?={_KEYWORD}\s)", statement)
            for part in parts:
                yield start + 1, part

    def _read_layouts(self, statements: list[tuple[int, str]]) -> None:
        message = None
        for number, statement in statements:
            if re.match(r"BO_\s", statement):
                message = self._read_message(number, statement)
            elif re.match(r"SG_\s", statement) and message is not None:
                self._read_signal(number, statement, message)

    def _read_message(self, number: int, statement: str) -> _Written | None:
        match = _MESSAGE.match(statement)
        stated = int(match[1], 16 if "x" in match[1] else 10) if match else 0
        if match and match[2] == _PARKED:
            return None
        if match is None or stated >= 1 << 32:
            self._losses.append(f"the message on line {number}, which cannot be read")
            return None
        if stated > 0x7FF and not stated & EXTENDED:
            self._repairs["long id without the extended flag"] += 1
        frame_id = stated & ID_BITS | EXTENDED if stated > 0x7FF else stated
        ecu = match[4].replace("Vector__XXX", "")
        message = _Written(Message(self._name(match[2]), frame_id, int(match[3]), ecu=ecu))
        self._written.append(message)
        for spelling in {stated, frame_id}:
            self._by_id.setdefault(spelling, []).append(message)
        return message

    def _read_signal(self, number: int, statement: str, message: _Written) -> None:
        match = _SIGNAL.match(statement)
        if match is None or not 1 <= int(match[4]) <= 64 or int(match[3]) >= 8 * MAX_PAYLOAD:
            self._losses.append(f"the signal on line {number}, which cannot be read or is not 1 to 64 bits")
            return
        name, mark, start, length, order, sign, scale, offset, unit = match.groups()
        while name in message.signals:
            name += "_2"
            self._repairs["repeated signal name"] += 1
        place = int(start), int(length), order == "0"
        message.signals[name] = Definition(
            self._name(name), *place, sign == "-", False, float(scale), float(offset), unit or ""
        )
        if mark:
            message.marks[name] = "M" if mark == "m" else mark

    def _name(self, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            self._repairs["odd name"] += 1
        return name

    def _find(self, frame_id: str, name: str) -> tuple[_Written, Definition] | None:
        return next(((m, m.signals[name]) for m in self._by_id.get(int(frame_id), []) if name in m.signals), None)

    def _read_detail(self, keyword: str, frame_id: str, name: str, rest: str) -> None:
        if (found := self._find(frame_id, name)) is None:
            self._repairs["orphan line"] += 1
            return
        message, signal = found
        if keyword == "VAL_" and (labels := re.findall(rf"(-?\d+)\s*({_STRING})", rest)):
            signal.labels = {int(raw): text[1:-1].replace('\\"', '"') for raw, text in labels}
        elif keyword == "SIG_VALTYPE_" and rest[:1] in ("1", "2"):
            signal.is_float = True
        elif keyword == "SG_MUL_VAL_":
            switch = (rest.split() or [""])[0]
            ranges = [(int(a), int(b)) for a, b in re.findall(r"(\d+)\s*-\s*(\d+)", rest[len(switch) :])]
            if switch in message.signals and 0 < sum(abs(b - a) + 1 for a, b in ranges) <= _MOST_SWITCH_VALUES:
                signal.switch = message.signals[switch]
                signal.switch_values = tuple(value for first, last in ranges for value in range(first, last + 1))

    def _read_attribute(
        self, name: str, of_message: str | None, of_signal: str | None, signal: str, value: str
    ) -> None:
        value = value.strip()
        if of_signal:
            if name == "SystemSignalLongSymbol" and value and (found := self._find(of_signal, signal)):
                found[1].name = value
        elif of_message:
            for message in self._by_id.get(int(of_message), []):
                message.attributes[name] = value
        elif value or name not in self._defaults:
            self._defaults[name] = value


def _apply_marks(written: _Written) -> None:
    """A mark such as m3 names no multiplexer. Where there are several, only an SG_MUL_VAL_ line can."""
    switches = [written.signals[name] for name, mark in written.marks.items() if mark.endswith("M")]
    for name, mark in written.marks.items():
        signal = written.signals[name]
        if mark == "M" or (mark.endswith("M") and (signal.switch or switches == [signal])):
            continue
        signal.switch_values += (int(mark.strip("mM")),)
        if signal.switch is None and len(switches) == 1:
            signal.switch = switches[0]


def _end_of_comment(lines: list[str], start: int) -> int:
    """The line after a comment of several lines, whose text may look like statements."""
    for number in range(start, len(lines)):
        if re.match(r'\s*(?:CM_\s+(?:\w+\s+)*"|BA_\w*\s+(?:\w+\s+)?"|VAL_\s+\d)', lines[number]):
            break
        if re.search(r'"\s*;\s*$', lines[number]):
            return number + 1
    return start  # never closed: what follows is read as statements
