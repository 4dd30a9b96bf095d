"""On which line each key and element of a TOML text stands, which tomllib does not tell."""

import re
import sys

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

__all__ = ["Lines", "Place", "tomllib"]

Place = tuple[str | int, ...]  # the keys and indices that lead to a value

_TOKEN = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\.|[^"\\])*"|\'[^\']*\'|#[^\n]*|[\[\]{},=]|[^\s\[\]{},=#"\']+',
    re.DOTALL,
)


class Lines:
    """The text must be valid TOML."""

    def __init__(self, text: str) -> None:
        self._lines: dict[Place, int] = {}
        self._tokens = _tokens(text)[::-1]
        self._lengths: dict[Place, int] = {}  # of the arrays of tables
        table: Place = ()
        while self._tokens:
            if self._tokens[-1][0] == "[":
                table = self._heading()
            else:
                self._pair(table)

    def of(self, *place: str | int) -> int:
        """That of the nearest thing around it, if it is not there itself."""
        return self._lines.get(place) or (self.of(*place[:-1]) if place else 1)

    def _takes(self, token: str) -> bool:
        is_next = self._tokens[-1][0] == token
        if is_next:
            self._tokens.pop()
        return is_next

    def _key(self, place: Place, end: str) -> Place:
        line, text = self._tokens[-1][1], ""
        while not self._takes(end):
            text += self._tokens.pop()[0]
        keys = tomllib.loads(f"{text} = 0")
        while keys:
            [(key, keys)] = keys.items()
            place += (self._lengths[place] - 1, key) if place in self._lengths else (key,)
            self._lines.setdefault(place, line)
        return place

    def _heading(self) -> Place:
        line = self._tokens.pop()[1]
        is_element = self._takes("[")
        place = self._key((), "]")
        if is_element:
            self._tokens.pop()
            self._lengths[place] = self._lengths.get(place, 0) + 1
            place += (self._lengths[place] - 1,)
        self._lines[place] = line
        return place

    def _pair(self, table: Place) -> None:
        self._value(self._key(table, "="))

    def _value(self, place: Place) -> None:
        token, line = self._tokens.pop()
        self._lines.setdefault(place, line)
        index = 0
        while token in ("[", "{") and not self._takes("]" if token == "[" else "}"):
            if token == "[":
                self._value((*place, index))
            else:
                self._pair(place)
            self._takes(",")
            index += 1


def _tokens(text: str) -> list[tuple[str, int]]:
    tokens: list[tuple[str, int]] = []
    line, counted_to = 1, 0
    for match in _TOKEN.finditer(text):
        line += text.count("\n", counted_to, match.start())
        counted_to = match.start()
        is_time_of_a_date = bool(tokens) and re.match(r"\d\d:", match[0]) and re.fullmatch(r"[\d-]{10}", tokens[-1][0])
        if not match[0].startswith("#") and not is_time_of_a_date:
            tokens.append((match[0], line))
    return tokens
