"""The bulk path for text logs.

A format only says where the fields of one line are. All lines of the same shape are then read together, as
columns of a matrix, so the cost in Python is per shape and not per line.
"""

import re
import string
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.streams import Damage, read_lines
from edgevs_runtime.bus.frames import ERROR, EXTENDED, ID_BITS, LATEST_TIME, Frames
from edgevs_runtime.recordings.logs.gathering import rows_at

Span = tuple[int, int]
NOWHERE = (-1, -1)
MAX_BUSES = 255


@dataclass(frozen=True)
class Shape:
    """Where one line has its numbers. Any line that differs only in those digits, or in `free`, shares the shape."""

    bus: bytes
    time: Span = NOWHERE
    id: Span = NOWHERE
    data: Sequence[Span] = ()
    flags: int = 0
    id_base: int = 16
    data_base: int = 16
    time_decimals: int = 6  # how many places to shift the time by to get microseconds
    time_offset: int = 0
    time_sign: int = 1
    id_offset: int = 0
    free: Sequence[Span] = ()  # text of no meaning
    fixed: Sequence[Span] = ()  # numbers that may not differ after all


NO_FRAME = Shape(b"")  # a line that belongs in the log but holds no frame
ShapeFinder = Callable[[bytes], Shape | None]  # None for a damaged line


def _digit_value(code: int) -> int:
    """A hex digit becomes its value. The control characters that would clash with those move out of the way."""
    if chr(code) in string.hexdigits:
        return int(chr(code), 16)
    return code + 128 if code < 16 else code


_DIGITS = bytes(map(_digit_value, range(256)))
_LONGEST_FRAME_LINE = 4096
_ROWS_AS_ONE = 256
_WORD = re.compile(rb"[^\s,]+")
_HEX_BYTE, _DECIMAL_BYTE = re.compile(rb"[0-9A-Fa-f]{1,2}"), re.compile(rb"\d{1,3}")
_POINTS = b".,:"  # what may stand before a time's fraction


def word_spans(line: bytes, span: Span) -> list[Span]:
    return [word.span() for word in _WORD.finditer(line, *span)] if span != NOWHERE else []


def are_bytes(line: bytes, spans: Sequence[Span], base: int) -> bool:
    byte = _DECIMAL_BYTE if base == 10 else _HEX_BYTE
    return all(byte.fullmatch(line, *span) for span in spans)


def without_colours(text: bytes) -> bytes:
    return re.sub(rb"\x1b\[[0-9;]*m", b"", text) if b"\x1b" in text else text


def read_text_log(path: Path, damage: Damage, find_shape: ShapeFinder) -> Iterator[Frames]:
    buses: dict[bytes, int] = {}
    lines_before = 0
    for text in read_lines(path, damage):
        block = _Block(text, find_shape, buses, path)
        frames = block.read()
        if len(damaged := np.flatnonzero(block.damaged)):
            damage.add(f"line {lines_before + damaged[0] + 1}", len(damaged))
        lines_before += len(block.starts)
        if len(frames):
            yield frames


class _Block:
    def __init__(self, text: bytes, find_shape: ShapeFinder, buses: dict[bytes, int], path: Path) -> None:
        self._is_cut = not text.endswith(b"\n")
        self._text = text = without_colours(text) + b"\n" * self._is_cut
        self._find_shape, self._buses, self._path = find_shape, buses, path
        self._digits = np.frombuffer(text.translate(_DIGITS), np.uint8)
        self._ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
        self.starts = np.append(0, self._ends[:-1] + 1)
        count = len(self.starts)
        self.damaged, self._is_frame = np.zeros(count, bool), np.zeros(count, bool)
        self._time, self._id, self._flags = np.zeros((3, count), np.int64)
        self._bus, self._length = np.zeros((2, count), np.uint8)
        self._data = np.zeros((count, 8), np.uint8)

    def read(self) -> Frames:
        widths = np.minimum(self._ends - self.starts, 65_535).astype(np.uint16)
        order = np.argsort(widths, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(widths[order])) + 1):
            if width := int(widths[rows[0]]):
                self._read_lines_of_width(rows, width)
        wild = (np.abs(self._time) >= LATEST_TIME) | (self._id > ID_BITS | ERROR)
        self.damaged |= wild
        ids = self._id | self._flags | (self._id > 0x7FF) * EXTENDED
        buses = tuple(name.decode(errors="replace") for name in self._buses)
        frames = Frames(self._time, self._bus, ids.astype(np.uint32), self._length, self._data, buses)
        keep = self._is_frame & ~self.damaged
        return frames if keep.all() else frames[keep]

    def _read_lines_of_width(self, rows: np.ndarray, width: int) -> None:
        matrix = rows_at(self._digits, self.starts[rows], width)
        misses = 0
        while len(rows) > 8 and misses < 20:  # beyond that, shapes are too varied to pay
            line, shape = self._shape_of(rows[0])
            alike = _alike(matrix, shape or NO_FRAME, line)
            found = int(np.count_nonzero(alike))
            misses += found < 4
            if found == len(rows):
                self._store_many(rows, matrix, line, shape)
                return
            self._store_many(rows[alike], matrix[alike], line, shape)
            rows, matrix = rows[~alike], matrix[~alike]
        for row in rows.tolist():
            self._store_one(row, *self._shape_of(row))

    def _shape_of(self, row: int) -> tuple[bytes, Shape | None]:
        line = self._text[self.starts[row] : self._ends[row]]
        if len(line) > _LONGEST_FRAME_LINE:
            return line, None
        shape = self._find_shape(line) if line.strip() else NO_FRAME
        if shape is None or shape is NO_FRAME:
            return line, shape
        if self._is_cut and _may_have_lost_digits(line, shape):
            return line, None
        if shape.bus not in self._buses and len(self._buses) == MAX_BUSES:
            raise EdgevsError(f"{self._path} names more than {MAX_BUSES} buses. Is it a CAN log?")
        return line, replace(shape, free=[span for span in shape.free if span != NOWHERE])

    def _mark(self, rows: np.ndarray | int, shape: Shape | None) -> bool:
        """Note all that the shape itself tells of these rows. Gives whether they are frames."""
        if shape is None or shape is NO_FRAME:
            self.damaged[rows] = shape is None
            return False
        if len(shape.data) > self._data.shape[1]:
            self._data = np.pad(self._data, ((0, 0), (0, 56)))
        self._is_frame[rows], self._flags[rows], self._length[rows] = True, shape.flags, len(shape.data)
        self._bus[rows] = self._buses.setdefault(shape.bus, len(self._buses))
        return True

    def _store_one(self, row: int, line: bytes, shape: Shape | None) -> None:
        if not self._mark(row, shape) or shape is None:
            return
        time = sum((line[column] - ord("0")) * weight for column, weight in _time_weights(line, shape).items())
        self._time[row] = max(-LATEST_TIME, min(shape.time_sign * time + shape.time_offset, LATEST_TIME))
        self._id[row] = int(line[slice(*shape.id)] or b"0", shape.id_base) + shape.id_offset
        data = [int(line[start:stop], shape.data_base) for start, stop in shape.data]
        self.damaged[row] = max(data, default=0) > 255
        self._data[row, : len(data)] = [byte & 255 for byte in data]

    def _store_many(self, rows: np.ndarray, matrix: np.ndarray, line: bytes, shape: Shape | None) -> None:
        if not self._mark(rows, shape) or shape is None:
            return
        weights, columns = _time_weights(line, shape), range(*shape.time)
        time = _columns(matrix, *shape.time).astype(float) @ [float(weights.get(c, 0)) for c in columns]
        self._time[rows] = np.clip(shape.time_sign * time + shape.time_offset, -LATEST_TIME, LATEST_TIME)
        self._id[rows] = _numbers(matrix, shape.id, shape.id_base) + shape.id_offset
        data = np.zeros((len(rows), self._data.shape[1]), np.uint8)
        if shape.data_base == 16 and all(stop - start == 2 for start, stop in shape.data):
            data[:, : len(shape.data)] = _hex_pairs(matrix, [start for start, _ in shape.data])
        else:
            for index, span in enumerate(shape.data):
                data[:, index] = numbers = _numbers(matrix, span, shape.data_base)
                self.damaged[rows] |= numbers > 255
        self._data.view(np.uint64)[rows] = data.view(np.uint64)


def _may_have_lost_digits(line: bytes, shape: Shape) -> bool:
    """Whether it ends in a number whose width does not show that it is whole."""
    open_ended = [(start, stop) for start, stop in shape.data if shape.data_base == 10 or stop - start < 2]
    return any(stop == len(line) for _, stop in [shape.time, shape.id, *open_ended])


def _hex_pairs(matrix: np.ndarray, starts: list[int]) -> np.ndarray:
    """The bytes whose two digits start in these columns."""
    if not starts or starts != list(range(starts[0], starts[-1] + 1, 2)):
        high = np.array(starts, np.intp)
        return matrix[:, high] * np.uint8(16) + matrix[:, high + 1]
    pairs = _columns(matrix, starts[0], starts[-1] + 2).view("<u2")
    return (pairs << 4 | pairs >> 8).astype(np.uint8)


def _columns(matrix: np.ndarray, start: int, stop: int) -> np.ndarray:
    """As a matrix of their own. Copied as one item a row, which is several times as fast for short rows."""
    if start >= stop:
        return matrix[:, :0]
    return matrix[:, start:stop].view(f"V{stop - start}").copy().view(np.uint8)


def _numbers(matrix: np.ndarray, span: Span, base: int) -> np.ndarray:
    if base == 16 and span[1] - span[0] == 8:  # an extended id
        return _hex_pairs(matrix, list(range(*span, 2))).view(">u4")[:, 0].astype(np.int64)
    return _columns(matrix, *span).astype(float) @ float(base) ** np.arange(span[1] - span[0])[::-1]


def _time_weights(line: bytes, shape: Shape) -> dict[int, int]:
    """Each digit's column, and what it is worth in microseconds."""
    start, stop = shape.time
    point = next((column for column in range(start, stop) if line[column] in _POINTS), stop)
    columns = [column for column in range(start, stop) if column != point]
    highest_power = shape.time_decimals + point - start - 1
    powers = range(highest_power, -1, -1)  # digits below a microsecond get none
    return {column: 10**power for column, power in zip(columns, powers, strict=False)}


def _outside(matrix: np.ndarray, lowest: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The cells that are not within `spread` above `lowest`. NumPy is slow on short rows, so it gets many as one."""
    outside, bulk = np.empty(matrix.shape, bool), len(matrix) // _ROWS_AS_ONE * _ROWS_AS_ONE
    for rows, count in ((slice(bulk), _ROWS_AS_ONE), (slice(bulk, None), 1)):
        shape = -1, count * len(lowest)
        above = matrix[rows].reshape(shape) - np.tile(lowest, count)
        np.greater(above, np.tile(spread, count), out=outside[rows].reshape(shape))
    return outside


def _alike(matrix: np.ndarray, shape: Shape, line: bytes) -> np.ndarray:
    """Which rows have the shape of the first."""
    lowest, spread = matrix[0].copy(), np.zeros(matrix.shape[1], np.uint8)
    fields = [(shape.time, 10), (shape.id, shape.id_base), *((span, shape.data_base) for span in shape.data)]
    for (start, stop), base in fields:
        for column in range(start, stop):
            if line[column] not in _POINTS:
                lowest[column], spread[column] = 0, base - 1
    for start, stop in shape.free:
        lowest[start:stop], spread[start:stop] = 0, 255
    for start, stop in shape.fixed:
        lowest[start:stop], spread[start:stop] = matrix[0, start:stop], 0
    differs = _outside(matrix, lowest, spread)
    if not differs.any():
        return np.ones(len(matrix), bool)
    return differs.view(f"S{matrix.shape[1]}")[:, 0] == b""  # a row of zeros is the empty string; faster than any()
