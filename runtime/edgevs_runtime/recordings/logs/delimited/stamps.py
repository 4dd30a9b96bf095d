"""The time column of a table of frames: a number in some unit, a time of day, or a CLX000 logger's row of digits."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import median
from typing import Protocol

from edgevs_runtime.bus.frames import SECOND, Frames
from edgevs_runtime.recordings.logs import clocks
from edgevs_runtime.recordings.logs.clocks import DAY, HOUR, MINUTE
from edgevs_runtime.recordings.logs.lines import Shape, Span

NUMBER = re.compile(rb"(?P<minus>-)?(?P<time>\d{1,20}(?:[.,]\d{1,20})?)(?P<exponent>[eE][-+]?\d\d?)?")
TIME_OF_DAY = re.compile(
    rb"(?:(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)[ T_-]|\d\d?[-/.]\d\d?[-/.]\d{2,4} )?"
    rb"(?P<hours>\d{1,3}):(?P<minutes>\d\d):(?P<time>\d\d(?:[.,:]\d{1,9})?)"
    rb"(?:Z|(?P<zone_hours>[+-]\d\d):?(?P<zone_minutes>\d\d))?"
)


class Stamps(Protocol):
    def placed(self, shape: Shape, line: bytes, cell: Span) -> Shape | None:
        """`shape` with its time, or None if the cell holds none."""

    def clocked(self, batches: Iterator[Frames]) -> Iterator[Frames]: ...


@dataclass(frozen=True)
class Numbers:
    decimals: int  # places to shift by to get microseconds
    are_deltas: bool = False

    def placed(self, shape: Shape, line: bytes, cell: Span) -> Shape | None:
        match = NUMBER.fullmatch(line, *cell)
        if match is None:
            return None
        if match["exponent"]:
            return replace(shape, time_offset=round(as_float(match[0]) * 10**self.decimals))
        start, stop = match.span("time")
        if self.decimals == 0 and match["time"].isdigit() and int(match["time"]) >= 1 << 63:
            # A negative time, printed unsigned. Its first digits are too many for a float.
            leading = int(line[start : stop - 12]) * 10**12
            return replace(shape, time=(stop - 12, stop), time_decimals=0, time_offset=leading - (1 << 64))
        return replace(shape, time=(start, stop), time_decimals=self.decimals, time_sign=-1 if match["minus"] else 1)

    def clocked(self, batches: Iterator[Frames]) -> Iterator[Frames]:
        return clocks.accumulated(batches) if self.are_deltas else batches


def as_float(word: bytes) -> float:
    return float(word.replace(b",", b"."))


def is_whole(word: bytes) -> bool:
    return as_float(word).is_integer() if b"e" in word.lower() else word.lstrip(b"-").isdigit()


def are_mangled(words: list[bytes]) -> bool:
    """By a spreadsheet: rounded to such as 1.73E+15, or with their thousands set off, so that 1,007 follows 997."""
    is_rounded = any(b"e+" in word.lower() for word in words) and 20 * len(set(words)) < len(words)
    return is_rounded or bool(re.search(rb" [1-9]\d\d 1[.,]\d{3} ", b" ".join(words)))


def decimals_by_size(words: list[bytes]) -> int | None:
    """A Unix time in ms, µs or ns shows its unit by its size."""
    typical = abs(median(map(as_float, words)))
    return next((decimals for decimals in (3, 0, -3) if 9e14 < typical * 10**decimals < 4e15), None)


class TimesOfDay:
    """A date counts only with its year first. Otherwise day and month could be confused, and midnights are counted."""

    def placed(self, shape: Shape, line: bytes, cell: Span) -> Shape | None:
        match = TIME_OF_DAY.fullmatch(line, *cell)
        if match is None:
            return None
        midnight = clocks.unix_time(*map(int, match.group("year", "month", "day"))) if match["year"] else 0
        if midnight is None:
            return None
        offset = midnight + HOUR * int(match["hours"]) + MINUTE * int(match["minutes"])
        if match["zone_hours"]:
            sign = match["zone_hours"][:1]
            offset -= HOUR * int(match["zone_hours"]) + MINUTE * int(sign + match["zone_minutes"])
        return replace(shape, time=match.span("time"), time_offset=offset)

    def clocked(self, batches: Iterator[Frames]) -> Iterator[Frames]:
        return clocks.unwrapped(batches, DAY)


class ClxStamps:
    """YYYYMMDDhhmmsskkk with any marks between, of which the logger leaves out as many first fields as it is set to."""

    _STAMP = re.compile(rb"(?P<larger>.*?)(?P<time>(?:\d\d(?P<mark>\D)?)?\d{3})")
    _TURNS = (SECOND, MINUTE, HOUR, DAY)  # of the formats that have no day

    def __init__(self, head: bytes, words: list[bytes]) -> None:
        began = re.search(rb"(?m)^# Time: (\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)", head)
        fields = [int(field) for field in began.groups()] if began else []
        self._start = (clocks.unix_time(*fields) if fields else None) or 0
        self._year, self._month, self._day = fields[:3] if self._start else (1970, 1, 1)
        self._digits = int(median([len(re.sub(rb"\D", b"", word)) for word in words] or [0]))

    def placed(self, shape: Shape, line: bytes, cell: Span) -> Shape | None:
        match = self._STAMP.fullmatch(line, *cell)
        if match is None or len(re.sub(rb"\D", b"", match[0])) != self._digits:
            return None
        larger = re.sub(rb"\D", b"", match["larger"]).rjust(12, b"0")
        year, (month, day, hour, minute) = int(larger[:-8]), map(int, re.findall(rb"..", larger[-8:]))
        midnight = self._midnight(year, month, day) if self._digits > 9 else 0
        if midnight is None or hour > 23 or minute > 59 or match["mark"] not in (None, b".", b",", b":"):
            return None
        offset = midnight + HOUR * hour + MINUTE * minute
        return replace(shape, time=match.span("time"), time_decimals=6 if match["mark"] else 3, time_offset=offset)

    def _midnight(self, year: int, month: int, day: int) -> int | None:
        """What the stamp leaves out is the header's, or the next if the stamp would lie before the header."""
        month = month or (self._month if day >= self._day else self._month % 12 + 1)
        year = year or (self._year if month >= self._month else self._year + 1)
        return clocks.unix_time(year, month, day)

    def clocked(self, batches: Iterator[Frames]) -> Iterator[Frames]:
        if self._digits not in (3, 5, 7, 9):
            return batches
        return clocks.unwrapped(batches, self._TURNS[(self._digits - 3) // 2], self._start)
