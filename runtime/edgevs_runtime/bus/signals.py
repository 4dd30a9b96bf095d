"""What a signal is, wherever it was described, and how users name one."""

import difflib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Annotated, Literal

from msgspec import Meta

from edgevs_runtime.base.errors import EdgevsError, listed
from edgevs_runtime.base.spelling import answers_to, spelling
from edgevs_runtime.bus import isotp, j1939
from edgevs_runtime.bus.frames import ERROR, EXTENDED, ID_BITS, REMOTE

MAX_SIGNALS = 50_000
MAX_PAYLOAD = 4096  # bytes of a message that comes in several frames
NOT_AVAILABLE = re.compile(  # the labels of raw values that are no measurement
    r"(?i)(?:.*[ _])?sna|n/a|(?:signal|value|data|sensor)?[ _]?"
    r"(?:(?:not[ _-]?|un)available|not[ _-]?valid|invalid|error|fehler)(?:[ _](?:value|indicator))?"
)
Raw = Annotated[int, Meta(ge=0)]  # a field's bit pattern, as an unsigned number
MOST_IN_A_WINDOW = 0xFFFF  # the C counts no further
InAWindow = Annotated[int, Meta(ge=0, lt=MOST_IN_A_WINDOW)]
Transport = Literal["none", "j1939", "isotp", "fast-packet", "container", "long-container"]


@dataclass(frozen=True)
class Bits:
    """A field of a message. `start` is numbered as in a DBC."""

    start: Annotated[int, Meta(ge=0, lt=8 * MAX_PAYLOAD)]
    length: Annotated[int, Meta(ge=1, le=64)]
    big_endian: bool = False

    @property
    def end(self) -> int:
        """Bits from the start of the frame to the end of the field, in the field's own bit order."""
        return (self.start ^ 7 if self.big_endian else self.start) + self.length

    @property
    def bytes_needed(self) -> int:
        return (self.end + 7) // 8

    @property
    def positions(self) -> list[int]:
        """Where its bits are in a frame read as one little-endian number, the least significant first."""
        in_own_order = range(self.end - self.length, self.end)
        return [bit ^ 7 for bit in reversed(in_own_order)] if self.big_endian else list(in_own_order)

    @property
    def mask(self) -> int:
        in_own_order = ((1 << self.length) - 1) << (8 * self.bytes_needed - self.end if self.big_endian else self.start)
        return int.from_bytes(
            in_own_order.to_bytes(self.bytes_needed, "big" if self.big_endian else "little"), "little"
        )


@dataclass(frozen=True)
class Page:
    """The multiplexer values for which a signal is in its frame."""

    switch: Bits
    values: tuple[Raw, ...]


@dataclass(frozen=True)
class AliveCounter:
    """A frame is stalled if its counter is that of one of the `looks_back` frames before it."""

    bits: Bits
    looks_back: Literal[1, 2] = 1
    repeats: Annotated[int, Meta(ge=0, lt=1 << 31)] = 0  # so many stalled frames in a row still pass

    def __post_init__(self) -> None:
        if self.bits.length > 16 or self.bits.bytes_needed > 64:
            raise ValueError("an alive counter does not fit its frame")


@dataclass(frozen=True)
class Checksum:
    """The field, less (for sums) or XOR what `method` makes of the covered bytes, is a constant.

    The field's own bits count as zeros, and a CRC starts from zero. Start values, final XORs, and whatever of the
    CAN id or an AUTOSAR data id goes in, are thereby all in the constant.
    """

    bits: Bits
    method: Literal["sum", "nibble-sum", "xor", "nibble-xor", "crc"]
    covered: tuple[Annotated[int, Meta(ge=0, lt=64)], ...]  # byte numbers, rising
    constants: tuple[Annotated[int, Meta(ge=0, lt=1 << 32)], ...] = (0,)  # by the alive counter, modulo their number
    negated: bool = False  # of a sum: it is added to the field, not subtracted
    polynomial: Annotated[int, Meta(ge=0, lt=1 << 32)] = 0  # of a CRC as wide as the field, without its top bit
    reflected: bool = False  # of a CRC: input and output
    padding: Annotated[int, Meta(ge=0, le=8)] = 0  # of a CRC: zero bytes after the covered ones, in a data id's place

    @property
    def bytes_needed(self) -> int:
        return max(self.bits.bytes_needed, self.covered[-1] + 1)

    def __post_init__(self) -> None:
        is_rising = list(self.covered) == sorted(set(self.covered))
        widths = (8, 16, 32) if self.method == "crc" else range(1, 33)
        if not (self.covered and is_rising and self.bytes_needed <= 64 and self.bits.length in widths):
            raise ValueError("a checksum does not fit its frame")
        if len(self.constants) not in (1, 2, 16):
            raise ValueError("a checksum needs 1, 2 or 16 constants")


@dataclass(frozen=True)
class Watched:
    """A field whose raw value seldom moves by more than `jump` from one frame to the next."""

    bits: Bits
    is_signed: bool = False
    jump: Annotated[int, Meta(ge=0, lt=1 << 32)] = 0

    @property
    def sign_bit(self) -> int:
        """With it flipped, raw values are in the order of what they stand for."""
        return self.is_signed << (self.bits.length - 1)

    def __post_init__(self) -> None:
        if self.bits.length > 32 or self.bits.bytes_needed > 64:
            raise ValueError("a watched field does not fit its frame")


@dataclass(frozen=True)
class OneSender:
    """The most that one sender gives in a window of time. senders.py says what detours and reversals are."""

    window_bits: Annotated[int, Meta(ge=0, lt=32)]  # a window is two to this power of microseconds
    step: Annotated[int, Meta(ge=0, lt=1 << 16)] = 0  # the alive counter's usual one; 0 where detours do not count
    most_detours: InAWindow = 0
    most_frames: InAWindow = 0
    most_reversals: InAWindow = 0  # more show two senders only together with too many frames
    watched: tuple[Watched, ...] = ()


@dataclass(frozen=True)
class Integrity:
    """What every frame of a message kept to in training."""

    counter: AliveCounter | None = None
    checksum: Checksum | None = None
    senders: OneSender | None = None

    def __post_init__(self) -> None:
        if self.senders and self.senders.step and not self.counter:
            raise ValueError("the rule for senders depends on an alive counter that is not given")
        if self.checksum and len(self.checksum.constants) > 1 and not self.counter:
            raise ValueError("a checksum depends on an alive counter that is not given")


@dataclass(frozen=True)
class Layout:
    """Where a signal is on the bus."""

    frame_id: Annotated[int, Meta(ge=0, lt=1 << 32)]
    bits: Bits
    kind: Literal["unsigned", "signed", "float"] = "unsigned"
    scale: float = 1.0
    offset: float = 0.0
    pages: tuple[Page, ...] = ()  # outermost multiplexer first
    not_available: tuple[Raw, ...] = ()  # by the value table
    j1939: bool = False  # or NMEA 2000
    bus: str = ""
    reserved: tuple[tuple[Raw, Raw], ...] | None = None  # by the protocol, first and last; None for its usual range
    by_destination: bool = False  # of J1939: only frames to the destination in `frame_id` count
    transport: Transport = "none"
    integrity: Integrity | None = None  # the same for all signals of a message

    @property
    def id_mask(self) -> int:
        """The id bits that must match. J1939 ignores the priority, but not the sender."""
        flags = EXTENDED | REMOTE | ERROR
        if not self.j1939:
            return flags | ID_BITS
        ignores_destination = j1939.has_destination(self.frame_id) and not self.by_destination
        return flags | (0x03FF00FF if ignores_destination else 0x03FFFFFF)

    def matches(self, frame_id: int) -> bool:
        return (frame_id ^ self.frame_id) & self.id_mask == 0

    @property
    def filters(self) -> list[tuple[int, int]]:
        """The (id, mask) pairs of all the frames that it may come in, and of their receiver's flow control."""
        filters = [(self.frame_id, self.id_mask)]
        if self.transport == "j1939":
            sender = self.frame_id & j1939.SENDER
            filters += [(kind | sender, j1939.FORMAT | j1939.SENDER) for kind in (j1939.ANNOUNCEMENT, j1939.PACKET)]
            filters.append((j1939.ANNOUNCEMENT | sender << 8, j1939.FORMAT | j1939.DESTINATION))
        if self.transport == "isotp" and isotp.has_known_peer(self.frame_id):
            filters.append((isotp.peer_id(self.frame_id), j1939.reversed_id(self.id_mask)))
        return filters

    @property
    def invalid_ranges(self) -> list[tuple[int, int]]:
        """The first and the last of each run of raw values that make the signal missing."""
        if not (self.j1939 or self.not_available or self.reserved):
            return []
        reserved = self._usual_reserved() if self.reserved is None else self.reserved
        largest = (1 << self.bits.length) - 1
        ranges: list[tuple[int, int]] = []
        for first, last in sorted([*reserved, *((raw, raw) for raw in self.not_available)]):
            if ranges and first <= ranges[-1][1] + 1:
                first, earlier_last = ranges.pop()
                last = max(last, earlier_last)
            if first <= largest:
                ranges.append((first, min(last, largest)))
        return ranges

    def _usual_reserved(self) -> list[tuple[int, int]]:
        """Without the value table at hand, only what cannot be a set of states has a reserved range."""
        is_scaled = self.scale != 1 or self.offset != 0
        is_measurement = self.kind != "float" and (self.bits.length > 8 or (self.bits.length == 8 and is_scaled))
        if not self.j1939 or not is_measurement or j1939.is_diagnostic(self.frame_id):
            return []
        usual = j1939.reserved_range(self.bits.length, self.kind == "signed", j1939.is_nmea(self.frame_id))
        return [usual] if usual else []

    def reads_like(self, other: "Layout") -> bool:
        """Whether both take the same number from the same message, whatever they then check."""
        same_message = self.matches(other.frame_id) or other.matches(self.frame_id)
        fields = ("bits", "kind", "scale", "offset", "pages")
        return same_message and all(getattr(self, name) == getattr(other, name) for name in fields)


@dataclass(frozen=True)
class Signal:
    name: str  # `Message.Signal`, or a table's column
    unit: str = ""
    message: str = ""
    ecu: str = ""
    on_change: bool = False  # the database says that it is not sent cyclically
    has_states: bool = False
    layout: Layout | None = None
    cycle: float | None = None  # seconds, where the database states it

    @property
    def bare_name(self) -> str:
        return self.name[len(self.message) + 1 :] if self.message else self.name


def named(name: str, signals: Sequence[Signal]) -> list[Signal]:
    """Those that fit best: by the full name, the bare name, another spelling of either, or either without its unit."""
    wanted = spelling(name)
    return (
        [s for s in signals if s.name == name]
        or [s for s in signals if s.bare_name == name]
        or [s for s in signals if wanted in (spelling(s.name), spelling(s.bare_name))]
        or [s for s in signals if answers_to(s.name, name) or answers_to(s.bare_name, name)]
    )


def find_signal(name: str, signals: Sequence[Signal], where: str, noun: str = "signal") -> Signal:
    """The one signal that this name fits best."""
    found = named(name, signals)
    if len(found) == 1:
        return found[0]
    if found:
        raise EdgevsError(f"'{name}' is ambiguous in {where}. Write one of: {listed([s.name for s in found], 8)}")
    spellings = {text.lower(): s.name for s in signals for text in (s.name, s.bare_name)}
    close = difflib.get_close_matches(name.lower(), spellings, 4, 0.6) + [t for t in spellings if name.lower() in t]
    guesses = list(dict.fromkeys(spellings[text] for text in close))[:3]
    advice = (
        f"Did you mean {' or '.join(guesses)}?" if guesses else f"There are: {listed([s.name for s in signals], 8)}"
    )
    raise EdgevsError(f"no {noun} '{name}' in {where}. {advice}")


def matches_any(signal: Signal, patterns: Iterable[str]) -> bool:
    """Whether a shell-style pattern, or a name as it stands, fits the full or the bare name."""
    return any(text == p or fnmatchcase(text, p) for p in patterns for text in (signal.name, signal.bare_name))
