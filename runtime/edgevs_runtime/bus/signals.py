"""What a signal is, wherever it was described, and how users name one."""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Annotated, Literal

from msgspec import Meta

from edgevs_runtime.base.errors import EdgevsError, listed
from edgevs_runtime.bus.frames import ERROR, EXTENDED, ID_BITS, REMOTE

MAX_SIGNALS = 50_000


@dataclass(frozen=True)
class Bits:
    """A field of a frame. `start` is numbered as in a DBC."""

    start: Annotated[int, Meta(ge=0, lt=512)]
    length: Annotated[int, Meta(ge=1, le=64)]
    big_endian: bool = False

    @property
    def end(self) -> int:
        """Bits from the start of the frame to the end of the field, in the field's own bit order."""
        return (self.start ^ 7 if self.big_endian else self.start) + self.length

    @property
    def mask(self) -> int:
        """Its bits, in a frame read as one little-endian number."""
        return sum(1 << (bit ^ 7 * self.big_endian) for bit in range(self.end - self.length, self.end))


@dataclass(frozen=True)
class Page:
    """The multiplexer values for which a signal is in its frame."""

    switch: Bits
    values: tuple[Annotated[int, Meta(ge=0)], ...]


@dataclass(frozen=True)
class Layout:
    """Where a signal is on the bus."""

    frame_id: Annotated[int, Meta(ge=0, lt=1 << 32)]
    bits: Bits
    kind: Literal["unsigned", "signed", "float"] = "unsigned"
    scale: float = 1.0
    offset: float = 0.0
    pages: tuple[Page, ...] = ()  # outermost multiplexer first
    not_available: tuple[Annotated[int, Meta(ge=0)], ...] = ()  # raw bit patterns
    j1939: bool = False
    bus: str = ""

    @property
    def id_mask(self) -> int:
        """The id bits that must match. J1939 ignores priority and destination, but not the sender."""
        flags = EXTENDED | REMOTE | ERROR
        if not self.j1939:
            return flags | ID_BITS
        has_destination = (self.frame_id >> 16 & 0xFF) < 240
        return flags | (0x03FF00FF if has_destination else 0x03FFFFFF)

    def matches(self, frame_id: int) -> bool:
        return (frame_id ^ self.frame_id) & self.id_mask == 0


@dataclass(frozen=True)
class Signal:
    name: str  # `Message.Signal`, or a table's column
    unit: str = ""
    message: str = ""
    ecu: str = ""
    on_change: bool = False  # the database says that it is not sent cyclically
    has_states: bool = False
    layout: Layout | None = None

    @property
    def bare_name(self) -> str:
        return self.name[len(self.message) + 1 :] if self.message else self.name


def find_signal(name: str, signals: Sequence[Signal], where: str, noun: str = "signal") -> Signal:
    """The signal with this full name, or with this bare name if only one has it."""
    found = [s for s in signals if s.name == name] or [s for s in signals if s.bare_name == name]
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
