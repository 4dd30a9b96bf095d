"""Frames as CSV. One reader takes them all by their header; a known writer only settles what a file cannot show."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import FD_LENGTHS, LATEST_TIME, SECOND, Frames
from edgevs_runtime.recordings.logs import clocks
from edgevs_runtime.recordings.logs.bases import base_of_bytes, base_of_ids
from edgevs_runtime.recordings.logs.delimited import stamps
from edgevs_runtime.recordings.logs.delimited.columns import (
    MDF_PREFIX,
    Columns,
    find_columns,
    stated_base,
    stated_time_decimals,
)
from edgevs_runtime.recordings.logs.delimited.rows import Rows, data_cell
from edgevs_runtime.recordings.logs.lines import NO_FRAME, read_text_log

_IMPOSSIBLE_LOAD = 1.5
_FEWEST_FOR_A_LOAD = 10  # frames
_SECONDS, _MICROSECONDS = 6, 0  # places to shift a time by
_GVRET_ROW = re.compile(  # a time, an id, and whether that is extended
    rb'(?i)[-\d.:" ]+(?P<separator>[,;\t])[\w" ]+(?P=separator)[" ]*(?:true|false)[" ]*(?P=separator)'
    rb'(?:[" ]*[RT]x[" ]*(?P=separator))?(?:[" ]*\d\d?[" ]*(?P=separator)){2}[" ]*[0-9A-F]{1,2}\b(?!\.)'
)


@dataclass(frozen=True)
class Delimited:
    NAME: str
    header: bytes | None = None  # tells the writer; without one, the rows must look like frames
    base: int | None = None  # of ids and bytes, if the writer has only one
    usual_id_base: int | None = None
    counts_microseconds: bool = False  # where its times have no decimal point

    def _columns(self, head: bytes) -> Columns | None:
        return _gvret_columns(head) if self is SAVVYCAN else find_columns(head)

    def recognises(self, head: bytes) -> bool:
        columns = self._columns(head)
        if columns is None:
            return False
        if self.header is None:
            return _look_like_frames(columns)
        return any(re.match(self.header, line) for line in columns.preamble)

    def has_clock(self, head: bytes) -> bool:
        columns = self._columns(head)
        return columns is not None and "time" in columns.places

    def read(self, path: Path, head: bytes, damage: Damage) -> Iterator[Frames]:
        columns = self._columns(head)
        assert columns is not None
        if not columns.sample:
            return iter(())
        is_joined = _is_data_joined(columns)
        time_column, time_stamps = self._stamps(path, head, columns, damage)
        rows = Rows(
            columns,
            id_base=self._id_base(path, columns, damage),
            data_base=16 if is_joined else self._data_base(path, columns),
            is_data_joined=is_joined,
            time_column=time_column,
            stamps=time_stamps,
            odd_kind_is_extended=self is CLX000,
        )
        batches = read_text_log(path, damage, rows.shape)
        if self.counts_microseconds and time_column is not None:
            name = columns.names[time_column]
            if stated_time_decimals(name) is None and time_stamps == stamps.Numbers(_MICROSECONDS):
                return _in_a_possible_unit(batches, name, damage)
        return time_stamps.clocked(batches) if time_stamps else clocks.evenly_spaced(batches)

    def _id_base(self, path: Path, columns: Columns, damage: Damage) -> int:
        name = columns.name("id")
        if known := stated_base(name) or self.base:
            return known
        base = base_of_ids(columns.words(columns.places["id"][0])) or self.usual_id_base
        if base is None and MDF_PREFIX.match(name):  # exporters write both in hex, or neither
            return 16 if _is_data_joined(columns) else self._data_base(path, columns)
        if base is None:
            raise _unclear_base(path, "ids", name)
        if base == 10 and self.usual_id_base != 10:
            damage.remarks.append(f"its ids are taken to be decimal. If not, name the column '{name} (hex)'")
        return base

    def _data_base(self, path: Path, columns: Columns) -> int:
        name = columns.name("byte" if "byte" in columns.places else "data")
        base = stated_base(name) or self.base or _base_of_data(columns)
        if base is None:
            raise _unclear_base(path, "bytes", name)
        return base

    def _stamps(
        self, path: Path, head: bytes, columns: Columns, damage: Damage
    ) -> tuple[int | None, stamps.Stamps | None]:
        """The first time column that can be read."""
        for column in columns.places.get("time", ()):
            words, name = columns.words(column), columns.names[column]
            if self is CLX000:
                return column, stamps.ClxStamps(head, words)
            if 2 * sum(bool(stamps.TIME_OF_DAY.fullmatch(word)) for word in words) > len(words):
                return column, stamps.TimesOfDay()
            numbers = [word for word in words if stamps.NUMBER.fullmatch(word)]
            if 2 * len(numbers) > len(words) and not stamps.are_mangled(numbers):
                return column, self._numbers(path, name, numbers, damage)
        if "time" in columns.places:
            example = b"".join(columns.words(columns.places["time"][0])[:1])[:40].decode(errors="replace")
            raise EdgevsError(
                f"{path}: its column '{columns.name('time')}' holds no times that we can read, such as {example!r}. "
                "Write them as seconds, or as hh:mm:ss.sss"
            )
        damage.remarks.append(
            "no column is named like a time. If one holds the time, name it 'time (s)' or 'time (ms)'"
        )
        return None, None

    def _numbers(self, path: Path, name: str, words: list[bytes], damage: Damage) -> stamps.Numbers:
        decimals = stated_time_decimals(name)
        if decimals is None:
            decimals = self._guess_decimals(path, name, words, damage)
        seconds = [stamps.as_float(word) * 10**decimals / SECOND for word in words]
        are_deltas = self.header is None and clocks.look_like_deltas(seconds)
        if are_deltas:
            damage.remarks.append("the times look like the time since the frame before, so they are added up")
        return stamps.Numbers(decimals, are_deltas)

    def _guess_decimals(self, path: Path, name: str, words: list[bytes], damage: Damage) -> int:
        is_whole = 10 * sum(map(stamps.is_whole, words)) > 9 * len(words)
        as_unix_time = stamps.decimals_by_size(words)
        if is_whole and self.counts_microseconds:
            return _MICROSECONDS
        if as_unix_time is not None:
            return as_unix_time
        if self.header is None and is_whole:
            raise EdgevsError(
                f"{path}: its times have no unit. Name the column '{name} (ms)', '{name} (us)' or '{name} (s)'"
            )
        if self.header is None and abs(stamps.as_float(words[0])) < 9e8:
            damage.remarks.append(f"its times are taken to be seconds. If not, name the column '{name} (ms)'")
        return _SECONDS


def _unclear_base(path: Path, what: str, name: str) -> EdgevsError:
    return EdgevsError(f"{path}: its {what} may be hex or decimal. Name the column '{name} (hex)' or '{name} (dec)'")


def _in_a_possible_unit(batches: Iterator[Frames], name: str, damage: Damage) -> Iterator[Frames]:
    """Other programs write SavvyCAN's layout with milliseconds. As microseconds, no bus could carry their frames."""
    first = next(batches, None)
    if first is None:
        return
    factor = 1
    if len(first) >= _FEWEST_FOR_A_LOAD and np.ptp(first.time) and _bus_load(first) > _IMPOSSIBLE_LOAD:
        damage.remarks.append(f"its times are taken to be milliseconds. If not, name the column '{name} (us)'")
        factor = 1000
    for frames in chain([first], batches):
        yield replace(frames, time=frames.time.clip(-LATEST_TIME // factor, LATEST_TIME // factor) * factor)


def _bus_load(frames: Frames) -> float:
    """Of the busiest bus, at 1 Mbit/s, and with the data of CAN FD eight times as fast."""
    lengths = frames.length.astype(int)
    microseconds = 47 + 8 * lengths if lengths.max() <= 8 else 35 + lengths
    return float(np.bincount(frames.bus, microseconds).max() / np.ptp(frames.time))


def _data_cells(columns: Columns) -> list[bytes]:
    column = columns.places["data"][0]
    cells = [line[slice(*data_cell(columns, spans))] for line, spans in columns.rows if column < len(spans)]
    return list(filter(None, cells))


def _is_data_joined(columns: Columns) -> bool:
    if "data" not in columns.places:
        return False
    cells = _data_cells(columns)
    joined = sum(bool(re.fullmatch(rb"(?i)(?:0x)?[0-9A-F]{4,}", cell)) for cell in cells)
    return joined >= sum(bool(re.search(rb"\w\W+\w", cell)) for cell in cells)


def _byte_words(columns: Columns) -> list[bytes]:
    if "byte" in columns.places:
        return [word for column in columns.places["byte"] for word in columns.words(column)]
    return [word for cell in _data_cells(columns) for word in re.findall(rb"\w+", cell.removeprefix(b"x|"))]


def _base_of_data(columns: Columns) -> int | None:
    """Small bytes in square brackets are an array as a program prints it."""
    is_array = "data" in columns.places and any(cell.startswith(b"[") for cell in _data_cells(columns))
    return base_of_bytes(_byte_words(columns)) or (10 if is_array else None)


def _look_like_frames(columns: Columns) -> bool:
    """And not like a table of readings that happens to have columns named id and data."""
    columns = replace(columns, sample=columns.sample[:100])
    is_joined = _is_data_joined(columns)
    data_base = 16 if is_joined else _base_of_data(columns) or 16
    rows = Rows(columns, 16, data_base, is_joined, time_column=None, stamps=None)
    shapes = [shape for line in columns.sample if (shape := rows.shape(line)) is not NO_FRAME]
    lengths = [len(shape.data) for shape in shapes if shape]
    if not lengths or len(lengths) < 0.6 * len(shapes):
        return False
    if "length" in columns.places or "code" in columns.places or re.search(r"(?i)can|arb|cob", columns.name("id")):
        return True
    is_number = is_joined and all(cell.isdigit() and len(cell) < 16 for cell in _data_cells(columns))
    fewest_bytes = 4 if data_base == 16 else 8
    return max(lengths) >= fewest_bytes and not is_number


def _gvret_columns(head: bytes) -> Columns | None:
    """Its header may be missing, and may name a Dir column that the rows lack, or the reverse."""
    columns = find_columns(head)
    if columns is None and (row := _GVRET_ROW.match(head)):
        header = b"Time Stamp,ID,Extended,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n".replace(b",", row["separator"])
        columns = find_columns(header + head)
        if columns is None or not _look_like_frames(_with_direction_mended(columns)):
            return None
    if columns is None or [name.lower() for name in columns.names[1:3]] != ["id", "extended"]:
        return columns
    return _with_direction_mended(columns)


def _with_direction_mended(columns: Columns) -> Columns:
    fourth = columns.words(3)
    rows_have_direction = 2 * sum(word.lower() in (b"rx", b"tx") for word in fourth) > len(fourth)
    header_has_direction = len(columns.names) > 3 and columns.names[3].lower().startswith("dir")
    names = list(columns.names)
    if rows_have_direction and not header_has_direction:
        names.insert(3, "Dir")
    elif header_has_direction and not rows_have_direction and not _lengths_fit(columns):
        del names[3]
    else:
        return columns
    header = columns.separator.join(name.encode() for name in names)
    mended = find_columns(b"\n".join([header, *columns.sample, b""]))
    return replace(mended, preamble=columns.preamble) if mended else columns


def _lengths_fit(columns: Columns) -> bool:
    """Whether the column that should hold lengths does, and not the first byte of data."""
    lengths = {b"%d" % length for length in FD_LENGTHS}
    words = columns.words(columns.place("length") or columns.place("code") or 0)
    return 10 * sum(word in lengths for word in words) >= 9 * len(words)


SAVVYCAN = Delimited(
    "SavvyCAN CSV",
    rb"(?i)\W*Time ?Stamp(?: *\(\w+\))?\W+ID(?: *\(\w+\))?\W+Extended\W+(?:Dir\w*\W+)?(?:Bus\W|LEN\W+D1)",
    base=16,
    counts_microseconds=True,
)
CANEDGE = Delimited("CANedge CSV", rb"(?i)\W*TimestampEpoch\W+BusChannel\W+ID\W", base=16)
CABANA = Delimited("cabana CSV", rb"(?i)\W*time\W+addr\W+bus\W+data\W*$", usual_id_base=10)
CLX000 = Delimited("CLX000", rb"# (?:Logger type|Time separator ms):", base=16)
ANY = Delimited("frame CSV")
