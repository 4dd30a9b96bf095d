"""Logs that a tool prints as words on a line. Each is a pattern with named groups, and a rule for its clock.

The groups are `time` (seconds), `hours` and `minutes`, `bus`, `id`, `length`, `data` and `rest` (text of no meaning),
and the marks `extended`, `remote` and `error`. A pattern has those that it needs.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import ERROR, EXTENDED, REMOTE, Frames
from edgevs_runtime.recordings.logs import clocks
from edgevs_runtime.recordings.logs.bases import base_of_bytes, base_of_ids
from edgevs_runtime.recordings.logs.clocks import DAY, HOUR, MINUTE
from edgevs_runtime.recordings.logs.lines import NO_FRAME, NOWHERE, Shape, are_bytes, read_text_log, word_spans

Batches = Iterator[Frames]
Matches = list[re.Match[bytes]]


def _as_printed(batches: Batches, head: bytes, matches: Matches, damage: Damage) -> Batches:
    return batches


@dataclass(frozen=True)
class Printed:
    NAME: str
    frame: bytes
    remark: bytes  # a line that belongs in the log but holds no frame
    header: bytes | None = None  # tells the format; without one, a frame does
    clock: Callable[[Batches, bytes, Matches, Damage], Batches] = _as_printed
    base: Callable[[bytes, Matches], int | None] = lambda head, matches: 16

    def _matches(self, head: bytes) -> Matches:
        lines = head.splitlines()[:500]
        return [match for line in lines if len(line) < 1000 and (match := re.fullmatch(self.frame, line))]

    def recognises(self, head: bytes) -> bool:
        return bool(re.search(self.header, head) if self.header else self._matches(head))

    def has_clock(self, head: bytes) -> bool:
        matches = self._matches(head)
        return 2 * sum(bool(match["time"]) for match in matches) >= len(matches)

    def read(self, path: Path, head: bytes, damage: Damage) -> Batches:
        matches, is_timed = self._matches(head), self.has_clock(head)
        base = self.base(head, matches)
        if base is None:
            raise EdgevsError(f"{path} does not show whether its numbers are hex or decimal. Save it as ASC instead")
        batches = read_text_log(path, damage, partial(self._shape, base=base, is_timed=is_timed))
        return self.clock(batches, head, matches, damage) if is_timed else clocks.evenly_spaced(batches)

    def _shape(self, line: bytes, base: int, is_timed: bool) -> Shape | None:
        match = re.fullmatch(self.frame, line)
        if match is None or bool(match["time"]) != is_timed:
            return NO_FRAME if re.match(self.remark, line) else None
        found = {name: text for name, text in match.groupdict().items() if text is not None}
        flags = EXTENDED * ("extended" in found) | REMOTE * ("remote" in found) | ERROR * ("error" in found)
        data = word_spans(line, match.span("data")) if not flags & (REMOTE | ERROR) else []
        rest = match.span("rest") if "rest" in found else NOWHERE
        if "length" in found and not flags & (REMOTE | ERROR):
            length = int(found["length"])
            if len(data) < length or (len(data) > length and "rest" not in match.re.groupindex):
                return None
            data = data[:length]  # a comment may begin like a byte
        base = 16 if "hex" in found else base
        if len(data) > 64 or not are_bytes(line, data, base) or (base == 10 and not found.get("id", b"0").isdigit()):
            return None
        return Shape(
            bus=found.get("bus") or b"1",
            time=match.span("time"),
            time_offset=HOUR * int(found.get("hours", 0)) + MINUTE * int(found.get("minutes", 0)),
            id=match.span("id"),
            data=data,
            flags=flags,
            id_base=base,
            data_base=base,
            free=[rest],
        )


def _busmaster_clock(batches: Batches, head: bytes, matches: Matches, damage: Damage) -> Batches:
    if b"***RELATIVE MODE" in head:
        return clocks.accumulated(batches)
    batches = clocks.without_strays(batches, DAY, damage)
    began = re.search(rb"START DATE AND TIME (\d\d?):(\d\d?):(\d{4}) (\d\d?):(\d\d?):", head)
    if began is None or b"***ABSOLUTE MODE" in head:  # which counts from connecting
        return clocks.unwrapped(batches, DAY)
    day, month, year, hour, minute = map(int, began.groups())
    return clocks.unwrapped(batches, DAY, clocks.unix_time(year, month, day, hour, minute) or 0)


def _wrapping_each_minute(batches: Batches, head: bytes, matches: Matches, damage: Damage) -> Batches:
    """A silence of a minute or more cannot be seen in such a log."""
    return clocks.unwrapped(clocks.without_strays(batches, MINUTE, damage), MINUTE)


def _canking_clock(batches: Batches, head: bytes, matches: Matches, damage: Damage) -> Batches:
    if not clocks.look_like_deltas([float(match["time"].replace(b",", b".")) for match in matches]):
        return batches
    damage.remarks.append("the times look like the time since the frame before, so they are added up")
    return clocks.accumulated(batches)


def _canking_base(head: bytes, matches: Matches) -> int | None:
    """Hex bytes always have two digits."""
    words = [word for match in matches for word in (match["data"] or b"").split()]
    if not words:
        return 16
    is_unpadded = 10 * sum(len(word) != 2 for word in words) > len(words)
    return 10 if is_unpadded else base_of_bytes(words) or base_of_ids([m["id"] for m in matches if m["id"]])


CRTD = Printed(  # of the Open Vehicle Monitoring System
    "CRTD",
    frame=rb"\s*(?P<time>\d{1,12}(?:\.\d{1,9})?)\s+(?P<bus>\d*)[RT](?:11|(?P<extended>29))\s+(?P<id>[0-9A-Fa-f]{1,8})"
    rb"(?P<data>(?:\s+[0-9A-Fa-f]{2}){0,64})\s*",
    remark=rb"\s*[\d.]+\s+\d*C[A-Z]{2}\b",
)
BUSMASTER = Printed(
    "BUSMASTER",
    frame=rb"(?i)\s*(?P<hours>\d{1,4}):(?P<minutes>\d\d?):(?P<time>\d\d?[:.]\d{1,6})\s+[RT]x\s+(?P<bus>\d+)\s+"
    rb"(?P<hex>0x)?(?P<id>[0-9A-F]{1,9})\s+(?:s|(?P<extended>x))(?P<remote>r)?(?:-?fd)?\s+(?P<length>\d\d?)"
    rb"(?P<data>(?:\s+[0-9A-F]{1,3})*)\s*",
    remark=rb"\W*\*\*\*",
    header=rb"(?m)^[ -]?\*\*\*(?:BUSMASTER|<Time><Tx/Rx><Channel><CAN ID>)|\A\d\d:\d\d:\d\d:\d{4} [RT]x \d+ 0x\w+ [sx]",
    clock=_busmaster_clock,
    base=lambda head, matches: 10 if b"***DEC***" in head else 16,
)
CANHACKER = Printed(
    "CANHacker",
    frame=rb"(?i)\s*(?:(?P<time>\d{1,10}[.,]\d{3,6})\s+)?(?P<extended>(?=[0-9A-F]{8}))?(?P<id>[0-9A-F]{3,8})\s+"
    rb"(?P<length>\d)(?:\s+(?P<remote>RTR)|(?P<data>(?:\s[0-9A-F]{2}){0,8}))(?:\s(?P<rest>.*))?",
    remark=rb"\s*Time\s+ID",
    header=rb"(?m)^ *Time\s+ID\s+DLC\s+Data(?: +Comment| *\n\d\d[.,]\d{3} [0-9A-F]{3})",
    clock=_wrapping_each_minute,
)
CARBUS = Printed(  # CANHacker's successor. The lowest bit of its flags says extended, and the next remote
    "CARBUS Analyzer",
    frame=rb"(?i)\s*(?P<time>\d{1,10}[.,](?:\d{3}|\d{6}))\t(?P<bus>\d+)\t[0-9A-F]{3,7}"
    rb"(?P<remote>(?=[2367ABEF]))?(?P<extended>(?=[13579BDF]|.\t[0-9A-F]{8}))?[0-9A-F]\t"
    rb"(?P<id>[0-9A-F]{3,8})\t(?P<length>\d\d?)\t(?P<data>[0-9A-F ]*)(?:\t(?P<rest>.*))?",
    remark=rb"@ TEXT @|#|-{4}",  # the header, comments and markers
    header=rb"\A@ TEXT @",
    clock=_wrapping_each_minute,
)
CANKING = Printed(
    "Kvaser CanKing",
    frame=rb"(?i)\s*(?P<bus>\d+)\s+(?:(?:[0-9A-F]+\s+)?(?P<error>ErrorFrame)|(?P<id>[0-9A-F]{1,10})\s+"
    rb"(?:(?P<extended>X)\s*)?(?:(?P<remote>R)\s*)?(?:FB?\s+)?(?P<length>\d\d?)(?P<data>(?:\s+[0-9A-F]{1,3})*))"
    rb"\s+(?P<time>\d{1,12}[.,]\d{1,9})\s+[RT]\s*",
    remark=rb"\s*(?:Chn\s+Identifier|Logging st)",
    header=rb"(?m)^ *Chn\s+Identifier\s+Flg",
    clock=_canking_clock,
    base=_canking_base,
)
