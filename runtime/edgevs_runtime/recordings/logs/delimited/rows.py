"""Where one row of a table of frames has its fields."""

import re
from dataclasses import dataclass, replace

from edgevs_runtime.bus.frames import ERROR, EXTENDED, FD_LENGTHS, REMOTE
from edgevs_runtime.recordings.logs.delimited.columns import Columns, cell_spans
from edgevs_runtime.recordings.logs.delimited.stamps import Stamps
from edgevs_runtime.recordings.logs.lines import NO_FRAME, Shape, Span, are_bytes

_ID = re.compile(rb"(?i)(?P<prefix>0x|\$)?(?P<id>[0-9A-F]{1,10}) ?(?:(?P<suffix>h)|(?P<extended>x))?")
_ID_AS_A_NUMBER = re.compile(rb"(?i)(?P<digit>[1-7])(?:(?:[.,]0+)?E\+0*(?P<power>\d)|(?P<zeros>0{3,9}))")
_COMMENT = re.compile(rb"#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error, such as #DIV/0!
_BUS = re.compile(rb"[^\x00-\x1f]{0,40}")
_JOINED_BYTES = re.compile(rb"(?i)(?:0x)?((?:[0-9A-F]{2})*)")
_SPACED_BYTES = re.compile(rb"(?i)(?:x\|)?[\[({]?(?:[\s,;:-]*(?:0x)?[0-9A-F]{1,3}\b)*[\s,;]*[\])}]?")
_BYTE = re.compile(rb"(?i)\b(?:0x)?([0-9A-F]{1,3})\b")
_YES = re.compile(rb"(?i)1|t|true|y|yes|x|ext\w*|r|rtr|remote")
_NO = re.compile(rb"(?i)0?|f|false|n|no|s|std|standard|-|data")
_FLAG_COLUMNS = {"extended": EXTENDED, "remote": REMOTE, "error": ERROR}
_FLAG_WORDS = {rb"(?i)\bext|^x$": EXTENDED, rb"(?i)remote|rtr": REMOTE, rb"(?i)\berr": ERROR}
_IN_PLACE_OF_DATA = re.compile(rb"(?i)remote|rtr")


@dataclass(frozen=True)
class Rows:
    columns: Columns
    id_base: int
    data_base: int
    is_data_joined: bool  # as 0A1B2C, and not as words
    time_column: int | None
    stamps: Stamps | None
    odd_kind_is_extended: bool = False

    def shape(self, line: bytes) -> Shape | None:
        columns = self.columns
        if line in columns.preamble or _COMMENT.match(line) or not line.strip(b" \t,;|"):
            return NO_FRAME
        cells = cell_spans(line, columns.separator)
        is_missing = (len(line), len(line))
        cells += [is_missing] * (len(columns.names) - len(cells))
        text = {role: line[slice(*cells[places[0]])] for role, places in columns.places.items()}
        flags = self._flags(line, cells, text)
        if flags is None or not _BUS.fullmatch(text.get("bus", b"")):
            return None
        data = [] if flags & (REMOTE | ERROR) else self._data(line, cells, text)
        if data is None:
            return None
        free = self._unused(cells, len(data))
        without_id = Shape(text.get("bus") or b"0", data=data, flags=flags, data_base=self.data_base, free=free)
        shape = self._with_id(without_id, line, cells[columns.places["id"][0]])
        if shape is None or self.stamps is None or self.time_column is None:
            return shape
        return self.stamps.placed(shape, line, cells[self.time_column])

    def _with_id(self, shape: Shape, line: bytes, cell: Span) -> Shape | None:
        """A spreadsheet takes the hex id 2E6 for a number. Only one standard id gives 2.00E+06, or 2000000."""
        is_standard = self.id_base == 16 and not shape.flags & EXTENDED
        number = _ID_AS_A_NUMBER.fullmatch(line, *cell) if is_standard else None
        if number and (number["power"] or "extended" in self.columns.places):
            power = int(number["power"] or len(number["zeros"]))
            return replace(shape, id_offset=int(number["digit"]) << 8 | 0xE0 | power)
        written = _ID.fullmatch(line, *cell)
        if written is None:
            return None
        base = 16 if written["prefix"] or written["suffix"] else self.id_base
        if base == 10 and not written["id"].isdigit():
            return None
        may_hide_a_number = is_standard and "extended" in self.columns.places and len(written["id"]) > 3
        fixed = [cell] if may_hide_a_number and not written["id"].startswith(b"0") else []
        flags = shape.flags | EXTENDED * bool(written["extended"])
        return replace(shape, id=written.span("id"), id_base=base, flags=flags, fixed=fixed)

    def _flags(self, line: bytes, cells: list[Span], text: dict[str, bytes]) -> int | None:
        flags = 0
        for role, flag in _FLAG_COLUMNS.items():
            if _YES.fullmatch(text.get(role, b"")):
                flags |= flag
            elif not _NO.fullmatch(text.get(role, b"")):
                return None
        for kind in (line[slice(*cells[column])] for column in self.columns.places.get("kind", ())):
            flags |= sum(flag for words, flag in _FLAG_WORDS.items() if re.search(words, kind))
            if self.odd_kind_is_extended and kind.endswith((b"1", b"9")):
                flags |= EXTENDED
        return flags | REMOTE * bool(_IN_PLACE_OF_DATA.match(text.get("data", b"")))

    def _data(self, line: bytes, cells: list[Span], text: dict[str, bytes]) -> list[Span] | None:
        given = self._bytes_given(line, cells)
        length = None if given is None else _length(text, len(given), "byte" in text)
        if given is None or length is None or length > 64 or not are_bytes(line, given[:length], self.data_base):
            return None
        return given[:length]

    def _bytes_given(self, line: bytes, cells: list[Span]) -> list[Span] | None:
        if "byte" in self.columns.places:
            spans = []
            for start, stop in self._byte_cells(cells):
                if start == stop:
                    break
                spans.append((start + 2 * (line[start : start + 2].lower() == b"0x"), stop))
            return spans
        cell = data_cell(self.columns, cells)
        if self.is_data_joined:
            joined = _JOINED_BYTES.fullmatch(line, *cell)
            return joined and [(column, column + 2) for column in range(*joined.span(1), 2)]
        if not _SPACED_BYTES.fullmatch(line, *cell):
            return None
        return [word.span(1) for word in _BYTE.finditer(line, *cell)]

    def _byte_cells(self, cells: list[Span]) -> list[Span]:
        """A CAN FD frame goes on past the last name in the header."""
        places = self.columns.places["byte"]
        is_last = places[-1] == max(places) and not any(self.columns.names[places[-1] + 1 :])
        return [cells[column] for column in places] + (cells[places[-1] + 1 :] if is_last else [])

    def _unused(self, cells: list[Span], length: int) -> list[Span]:
        places = self.columns.places
        used = {column for role in places.keys() - {"time"} for column in places[role]} | {self.time_column}
        last_named = max(column for column, name in enumerate(self.columns.names) if name)
        unused = [cells[column] for column in range(last_named + 1) if column not in used]
        is_padded = "byte" in places and ("length" in places or "code" in places)
        return unused + (self._byte_cells(cells)[length:] if is_padded else [])


def data_cell(columns: Columns, cells: list[Span]) -> Span:
    """As the last column, the data may spill over further separators."""
    column = columns.places["data"][0]
    start, stop = cells[column]
    if not any(columns.names[column + 1 :]):
        stop = max((end for begin, end in cells[column:] if end > begin), default=stop)
    return start, stop


def _length(text: dict[str, bytes], given: int, may_be_padded: bool) -> int | None:
    """How many of the bytes given were sent, or None if some are missing. Writers confuse lengths and their codes."""
    word = text.get("length", text.get("code"))
    if word is None:
        return given
    if not re.fullmatch(rb"(?i)(?:0x)?[0-9A-F]{1,2}", word):
        return None
    number = int(word) if word.isdigit() else int(word, 16)
    if number <= 8:
        return number if number <= given else None
    by_code = FD_LENGTHS[number] if number < len(FD_LENGTHS) else None
    meant = by_code if by_code and "length" not in text else number
    if may_be_padded and meant <= given:
        return meant
    is_classic = by_code and "length" not in text and given == 8
    return given if is_classic or given in (number, by_code, int(word, 16)) else None
