"""Which column of a table of frames is which, by the names in its header."""

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import count, takewhile

from edgevs_runtime.recordings.logs.lines import Span

# Matched against a name in lower case, without its brackets, spaces and marks. The first role that fits is taken.
_ROLES = {
    "id": r"(?:can|arb|arbitration|frame|msg|message|cob)?(?:id|identifier|addr|address)(?:hex|dec)?",
    "data": r"(?:can|raw|hex|frame|msg|message)?(?:data|payload|bytes)(?:bytes|field|hex|dec)?",
    "byte": r"(?:d|b|db|data|byte|databyte)\d\d?",
    "time": r"(?:abs|absolute|system|unix|epoch|date|log|can|rx)?(?:time|timestamps?|ts|t|epoch)"
    r"(?:offset|epoch|utc)?(?:[mun]?s|[mun]?secs?|(?:milli|micro|nano)?(?:s|seconds))?|[mu]s|millis|micros|seconds",
    "bus": r"(?:can|bus)?(?:bus|channel|chn|ch|network|interface|iface)(?:id|no|number)?",
    "length": r"(?:data)?(?:length|len|size)",
    "code": r"dlc|datalengthcode",
    "extended": r"(?:is)?(?:ide|extended|ext|xtd)(?:id|frame)?",
    "remote": r"(?:is)?(?:rtr|remote)(?:frame)?",
    "error": r"(?:is)?(?:er|err|error)(?:frame)?",
    "kind": r"(?:frame|msg|message|id)?(?:type|format|flags)",
}
_TIME_DECIMALS = {
    r"ms|msecs?|millis\w*": 3,
    r"[uµμ]s|usecs?|micros\w*": 0,
    r"ns|nsecs?|nanos\w*": -3,
    r"s|secs?|seconds": 6,
}
MDF_PREFIX = re.compile(r"(?i).*CAN[ _]?Data[ _]?Frame[ ._]")  # before the names in an MF4's export
_SEPARATORS = (b",", b";", b"\t", b"|", b" ")
_MAX_LINE = 2000
_SAMPLE_LINES = 500
_PADDING = b" \"'="


@dataclass(frozen=True)
class Columns:
    separator: bytes
    names: list[str]
    places: dict[str, list[int]]  # the columns of each role
    preamble: frozenset[bytes]  # the header and the lines above it
    sample: list[bytes]  # the lines below it

    def place(self, role: str) -> int | None:
        return self.places[role][0] if role in self.places else None

    def name(self, role: str) -> str:
        return self.names[self.places[role][0]]

    def words(self, column: int) -> list[bytes]:
        """Its cells in the sample, but for empty ones."""
        return [word for line, cells in self.rows if column < len(cells) and (word := line[slice(*cells[column])])]

    @cached_property
    def rows(self) -> list[tuple[bytes, list[Span]]]:
        """Each line of the sample, with its cells."""
        return [(line, cell_spans(line, self.separator)) for line in self.sample]


def cell_spans(line: bytes, separator: bytes) -> list[Span]:
    """Without the spaces and quotes around each, or the ".0" that pandas gives whole numbers in a column with gaps."""
    mark = re.escape(separator)
    pattern = rb"(\S+)" if separator == b" " else rb'(?:^|(?<=%s))( *=?"[^"]*" *|[^%s]*)' % (mark, mark)
    spans = []
    for cell in re.finditer(pattern, line):
        start = cell.end() - len(cell[1].lstrip(_PADDING))
        text = cell[1].strip(_PADDING)
        spans.append((start, start + len(text.removesuffix(b".0"))))
    return spans


@lru_cache(maxsize=1)  # each dialect asks
def find_columns(head: bytes) -> Columns | None:
    """Those of the first line that names an id and data."""
    lines = head.split(b"\n")
    lines = lines[:-1] or lines  # the last may be cut
    for number, line in enumerate(lines[:200]):
        if len(line) > _MAX_LINE or not re.search(rb"(?i)id|addr", line):
            continue
        for separator in (separator for separator in _SEPARATORS if separator in line):
            names = [line[start:stop].decode(errors="replace") for start, stop in cell_spans(line, separator)]
            places = _places(names)
            if "id" in places and ("data" in places or len(places.get("byte", ())) > 1):
                below = [
                    row
                    for row in lines[number + 1 : number + 1 + _SAMPLE_LINES]
                    if row.strip(b" \t,;|") and len(row) < _MAX_LINE
                ]
                return Columns(separator, names, places, frozenset(lines[: number + 1]), below)
    return None


def _places(names: list[str]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        bare = re.sub(r"[(\[]\D[^)\]]*[)\]]|[\W_]", "", MDF_PREFIX.sub("", name).lower())
        if role := next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, bare)), None):
            places.setdefault(role, []).append(column)
    # A bare "ID" beside a "CAN ID" numbers the rows.
    places.get("id", []).sort(key=lambda column: names[column].strip().lower() == "id")
    if len(places.get("byte", ())) > 1:
        places.pop("data", None)
        places["byte"] = _in_byte_order(places["byte"], names)
    else:
        places.pop("byte", None)
    return places


def _in_byte_order(columns: list[int], names: list[str]) -> list[int]:
    """Up to the first number that is missing."""
    by_number = {int(re.findall(r"\d+", names[column])[0]): column for column in reversed(columns)}
    numbers = takewhile(by_number.__contains__, count(0 if 0 in by_number else 1))
    return [by_number[number] for number in numbers]


def _words_in(name: str) -> list[str]:
    return re.findall(r"[^\W_\d]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def stated_base(name: str) -> int | None:
    words = _words_in(name)
    return 16 if {"hex", "h"} & set(words) else 10 if {"dec", "decimal"} & set(words) else None


def stated_time_decimals(name: str) -> int | None:
    """How many places to shift by to get microseconds, if the name has a unit."""
    words = _words_in(name.replace("\ufffd", "u"))  # a micro sign in a legacy code page
    units = (decimals for unit, decimals in _TIME_DECIMALS.items() if any(re.fullmatch(unit, w) for w in words))
    return next(units, None)
