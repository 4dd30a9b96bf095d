"""PCAN symbol files of versions 5 and 6. cantools takes only some of the latter."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from edgevs_runtime.bus.databases.definitions import Definition, Message, Remarks, cycle_of
from edgevs_runtime.bus.frames import EXTENDED, ID_BITS
from edgevs_runtime.bus.signals import Bits

_Page = tuple[Definition | None, tuple[int, ...]]  # a multiplexer and its values
_STRING = r'"(?:\\"|[^"])*"'
_CODE = re.compile(rf'(?:{_STRING}|[^"/]|/(?!/)|")*')  # what stands before a comment
_WORD = re.compile(rf"(?:{_STRING}|\S)+")
_ENUM = re.compile(r"(?i)enum[\s=]+([^(]+?)\s*\((.*)", re.DOTALL)
_LABEL = re.compile(rf"(-?[0-9A-Fa-f]+h|-?\d+)\s*=\s*({_STRING})")
_PLAIN_TYPES = ("unsigned", "signed", "bit", "char", "float", "double", "string", "raw")
_LENGTHS = {"bit": 1, "char": 8, "float": 32, "double": 64}
_SENDERS = {"{SEND}": "ECU", "{RECEIVE}": "Peripherals", "{SENDRECEIVE}": "ECU"}
_IS_EXTENDED = {"standard": False, "extended": True}
_MOST_IDS = 2048  # of one message


@dataclass
class _Symbol:
    """A message, which may have several blocks: one for each value of its multiplexer."""

    message: Message
    ids: range = range(0)
    is_extended: bool | None = None  # as its type says
    has_long_id: bool = False  # written with eight digits
    switches: dict[tuple[Bits, _Page], Definition] = field(default_factory=dict)  # by their places, and their own pages

    def frame_id(self, number: int) -> int:
        is_extended = self.has_long_id if self.is_extended is None else self.is_extended
        return number | EXTENDED * (is_extended or number > 0x7FF)


def read(text: str, path: Path, remarks: Remarks) -> list[Message]:
    reader = _Reader()
    for number, statement in _statements(text):
        try:
            reader.take(statement)
        except (ValueError, LookupError):
            remarks.losses.append(f"line {number}, which cannot be read")
    remarks.losses += [f"{symbol.message.name}, which has no id" for symbol in reader.symbols if not symbol.ids]
    return [
        replace(symbol.message, frame_id=symbol.frame_id(frame_id))
        for symbol in reader.symbols
        for frame_id in symbol.ids
    ]


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each with its first line. Only an enum goes on over several."""
    lines = [match[0].strip() for line in re.split(r"\r\n|\r|\n", text) if (match := _CODE.match(line))]
    number = 0
    while number < len(lines):
        start, number = number, number + 1
        if _ENUM.match(lines[start]):
            while number < len(lines) and not lines[number - 1].endswith(")") and not lines[number].startswith("{"):
                number += 1
        yield start + 1, " ".join(lines[start:number])


def _integer(word: str) -> int:
    return int(word[:-1], 16) if word.endswith(("h", "H")) else int(word)


def _unquoted(word: str) -> str:
    return word[1:-1].replace('\\"', '"') if re.fullmatch(_STRING, word) else word


class _Reader:
    """A statement that makes no sense raises ValueError or LookupError."""

    def __init__(self) -> None:
        self.symbols: list[_Symbol] = []
        self._section = ""
        self._enums: dict[str, dict[int, str]] = {}
        self._shared: dict[str, Definition] = {}  # those of {SIGNALS}
        self._named: dict[str, _Symbol] = {}
        self._symbol: _Symbol | None = None
        self._page: _Page = (None, ())
        self._before_multiplexer: list[Definition] = []  # of this block

    def take(self, statement: str) -> None:
        key, _, value = (part.strip() for part in statement.partition("="))
        if statement.startswith("{"):
            self._section, self._symbol = statement.upper(), None
        elif enum := _ENUM.match(statement):
            self._enums[_unquoted(enum[1])] = {_integer(raw): _unquoted(text) for raw, text in _LABEL.findall(enum[2])}
        elif self._section == "{SIGNALS}" and key == "Sig":
            name, kind, *rest = _WORD.findall(value)
            length = _LENGTHS.get(kind) or int(rest[0])
            self._shared[_unquoted(name)] = self._definition(name, kind, length, rest)
        elif self._section in _SENDERS and statement.startswith("["):
            self._begin_block(_unquoted(statement.strip("[] ")))
        elif self._symbol:
            self._take_property(self._symbol, key.lower(), value)

    def _begin_block(self, name: str) -> None:
        self._symbol, self._page = self._named.get(name) or self._new_symbol(name), (None, ())
        self._before_multiplexer = []

    def _new_symbol(self, name: str) -> _Symbol:
        self._named[name] = symbol = _Symbol(Message(name, 0, 8, ecu=_SENDERS[self._section]))
        self.symbols.append(symbol)
        return symbol

    def _take_property(self, symbol: _Symbol, key: str, value: str) -> None:
        words = _WORD.findall(re.sub(r"(?<=\d) *, *(?=\d)", ",", value))
        if key == "id":
            self._take_ids(symbol, value)
        elif key == "type":
            symbol.is_extended = _IS_EXTENDED.get(value.lower().removeprefix("fd"))
            symbol.message.is_fd |= value.upper().startswith("FD")
        elif key in ("len", "dlc"):
            symbol.message.length = int(value)
        elif key == "cycletime":
            symbol.message.cycle = cycle_of(words[0])
        elif key == "mux":
            self._take_multiplexer(symbol, words)
        elif key == "var":
            name, kind, place, *rest = words
            start, length = map(int, place.split(","))
            self._add(symbol, self._definition(name, kind, _LENGTHS.get(kind, length), rest), start)
        elif key == "sig":
            self._add(symbol, self._shared[_unquoted(words[0])], int(words[1]))

    def _take_ids(self, symbol: _Symbol, value: str) -> None:
        words = [word.strip() for word in value.split("-")]
        ids = range(_integer(words[0]), _integer(words[-1]) + 1)
        if symbol.ids and symbol.ids != ids:  # another message of the same name
            symbol = self._symbol = self._new_symbol(symbol.message.name)
        if ids.stop > ID_BITS + 1 or len(ids) > _MOST_IDS:
            raise ValueError(value)
        symbol.ids = ids
        symbol.has_long_id = len(words[0]) == len("12345678h")

    def _take_multiplexer(self, symbol: _Symbol, words: list[str]) -> None:
        """It holds for its whole block. A second one in another place must hold as well."""
        outer, outer_values = self._page
        self._turn_to((None, (0,)))  # if this line cannot be read, its signals must not count in every frame
        name, place, value, *options = words
        start, length = map(int, place.split(","))
        switch, values = _at(Definition(_unquoted(name), 0, length, "-m" in options), start), (_integer(value),)
        if outer and outer.bits == switch.bits:
            outer_values, outer = outer.switch_values, outer.switch
        key = switch.bits, (outer, outer_values)
        if key not in symbol.switches:
            symbol.switches[key] = replace(switch, switch=outer, switch_values=outer_values)
            symbol.message.signals.append(symbol.switches[key])
        self._turn_to((symbol.switches[key], values))
        self._before_multiplexer = []

    def _turn_to(self, page: _Page) -> None:
        self._page = page
        for signal in self._before_multiplexer:
            signal.switch, signal.switch_values = page

    def _add(self, symbol: _Symbol, signal: Definition, start: int) -> None:
        switch, values = self._page
        symbol.message.signals.append(replace(_at(signal, start), switch=switch, switch_values=values))
        if not values:
            self._before_multiplexer.append(symbol.message.signals[-1])

    def _definition(self, name: str, kind: str, length: int, rest: list[str]) -> Definition:
        options = {key: _unquoted(value) for key, _, value in (word.partition(":") for word in rest)}
        labels = self._enums.get(options.get("/e", ""), {}) if kind in _PLAIN_TYPES else self._enums[_unquoted(kind)]
        return Definition(
            name=_unquoted(name),
            start=0,
            length=length,
            big_endian="-m" in options,
            is_signed=kind == "signed",
            is_float=kind in ("float", "double"),
            scale=float(options.get("/f", 1)),
            offset=float(options.get("/o", 0)),
            unit=options.get("/u", ""),
            labels=labels,
        )


def _at(signal: Definition, start: int) -> Definition:
    """SYM counts a big-endian field's start from the top of each byte."""
    if start < 0:
        raise ValueError(start)
    return replace(signal, start=start ^ 7 if signal.big_endian else start)
