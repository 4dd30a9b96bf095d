"""Rewrites a DBC as the few statements that decoding needs, in a form that cantools takes.

Every name is replaced by a placeholder, so no spelling can trip the parser. No number of a signal is touched.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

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
_ABOUT_A_SIGNAL = re.compile(r"(VAL_|SIG_VALTYPE_|SG_MUL_VAL_|CM_\s+SG_)\s+(\d+)\s+([^\s:\"]+)[\s:]*(.*)", re.DOTALL)
_ATTRIBUTE = re.compile(r'BA_(DEF_DEF_)?\s+"(\w+)"\s+(?:(?:BO_\s+(\d+)|SG_\s+(\d+)\s+(\S+))\s+)?"?([^";]*)')
_ENUM = re.compile(r'BA_DEF_\s+BO_\s+"(\w+)"\s+ENUM(.*)', re.DOTALL)
_NOT_PLAIN = re.compile(r"[^ !#-Z_a-z]")  # quotes, backslashes and whatever else might trip the parser in a label
_PARKED = "VECTOR__INDEPENDENT_SIG_MSG"


@dataclass
class SignalText:
    name: str
    unit: str
    mux: str
    definition: str
    pages: str = ""  # its SG_MUL_VAL_ statement
    statements: list[str] = field(default_factory=list)


@dataclass
class MessageText:
    frame_id: int
    name: str
    length: int
    ecu: str
    signals: dict[str, SignalText] = field(default_factory=dict)  # by the short name in the file
    attributes: dict[str, str] = field(default_factory=dict)


class RepairedDbc:
    """In `text()`, message m has the id m, and its signal s is called `S<s>`."""

    def __init__(self, source: str) -> None:
        self.messages: list[MessageText] = []
        self.repairs: Counter[str] = Counter()
        self.losses: list[str] = []
        self._by_id: dict[int, list[MessageText]] = {}
        self._defaults: dict[str, str] = {}
        self._enums: dict[str, list[str]] = {}
        statements = list(self._statements(source))
        self._read_layouts(statements)
        for number, statement in statements:
            if match := _ABOUT_A_SIGNAL.match(statement):
                self._read_detail(number, *match.groups())
            elif match := _ENUM.match(statement):
                self._enums[match[1]] = re.findall(r'"([^"]*)"', match[2])
            elif match := _ATTRIBUTE.match(statement):
                self._read_attribute(*match.groups()[1:])
        if re.search(r"(?m)^\s*NS_\b", source) and not re.search(r"(?m)^\s*BS_\s*:", source):
            self.repairs["missing section"] += 1

    def attribute(self, message: MessageText, name: str) -> str:
        value = message.attributes.get(name, self._defaults.get(name, ""))
        labels = self._enums.get(name, [])
        return labels[int(value)] if value.isdecimal() and int(value) < len(labels) else value

    def text(self) -> str:
        layouts, details = ['VERSION ""', "BS_:", "BU_:"], []
        for index, message in enumerate(self.messages):
            frame_id = index | EXTENDED
            layouts.append(f"BO_ {frame_id} M{index}: 64 Vector__XXX")
            for place, signal in enumerate(message.signals.values()):
                layouts.append(f' SG_ S{place} {signal.mux} : {signal.definition} [0|0] "" Vector__XXX')
                details += [statement.replace("@", f"{frame_id} S{place}", 1) for statement in signal.statements]
        return "\n".join(layouts + details) + "\n"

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
                self.repairs["comment without ';'"] += 1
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

    def _read_message(self, number: int, statement: str) -> MessageText | None:
        match = _MESSAGE.match(statement)
        stated = int(match[1], 16 if "x" in match[1] else 10) if match else 0
        if match and match[2] == _PARKED:
            return None
        if match is None or stated >= 1 << 32:
            self.losses.append(f"the message on line {number}, which cannot be read")
            return None
        if stated > 0x7FF and not stated & EXTENDED:
            self.repairs["long id without the extended flag"] += 1
        frame_id = stated & ID_BITS | EXTENDED if stated > 0x7FF else stated
        message = MessageText(frame_id, self._name(match[2]), int(match[3]), match[4].replace("Vector__XXX", ""))
        self.messages.append(message)
        for spelling in {stated, frame_id}:
            self._by_id.setdefault(spelling, []).append(message)
        return message

    def _read_signal(self, number: int, statement: str, message: MessageText) -> None:
        match = _SIGNAL.match(statement)
        if match is None or not 1 <= int(match[4]) <= 64 or int(match[3]) >= 8 * MAX_PAYLOAD:
            self.losses.append(f"the signal on line {number}, which cannot be read or is not 1 to 64 bits")
            return
        name, mux, start, length, order, sign, scale, offset, unit = match.groups()
        while name in message.signals:
            name += "_2"
            self.repairs["repeated signal name"] += 1
        definition = f"{start}|{length}@{order}{sign} ({float(scale)!r},{float(offset)!r})"
        message.signals[name] = SignalText(self._name(name), unit or "", "M" if mux == "m" else mux or "", definition)

    def _name(self, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            self.repairs["odd name"] += 1
        return name

    def _find(self, frame_id: str, name: str) -> tuple[MessageText, SignalText] | None:
        return next(((m, m.signals[name]) for m in self._by_id.get(int(frame_id), []) if name in m.signals), None)

    def _read_detail(self, number: int, keyword: str, frame_id: str, name: str, rest: str) -> None:
        if (found := self._find(frame_id, name)) is None:
            self.repairs["orphan line"] += 1
            return
        message, signal = found
        if keyword == "VAL_" and (labels := re.findall(rf"(-?\d+)\s*({_STRING})", rest)):
            pairs = " ".join(f'{raw} "{_NOT_PLAIN.sub("", text)}"' for raw, text in labels)
            signal.statements.append(f"VAL_ @ {pairs};")
        elif keyword == "SIG_VALTYPE_" and rest[:1] in ("1", "2"):
            signal.statements.append(f"SIG_VALTYPE_ @ : {rest[0]};")
        elif keyword == "SG_MUL_VAL_":
            switch = (rest.split() or [""])[0]
            ranges = re.findall(r"(\d+)\s*-\s*(\d+)", rest[len(switch) :])
            if switch in message.signals and 0 < sum(abs(int(b) - int(a)) + 1 for a, b in ranges) <= 65_536:
                signal.pages = f"S{list(message.signals).index(switch)} " + ", ".join(map("-".join, ranges))
                signal.statements.append(f"SG_MUL_VAL_ @ {signal.pages};")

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


def _end_of_comment(lines: list[str], start: int) -> int:
    """The line after a comment of several lines, whose text may look like statements."""
    for number in range(start, len(lines)):
        if re.match(r'\s*(?:CM_\s+(?:\w+\s+)*"|BA_\w*\s+(?:\w+\s+)?"|VAL_\s+\d)', lines[number]):
            break
        if re.search(r'"\s*;\s*$', lines[number]):
            return number + 1
    return start  # never closed: what follows is read as statements
