"""What a database says of its messages, whatever its format."""

from collections import Counter
from dataclasses import dataclass, field

from edgevs_runtime.bus.signals import Bits, Page, Transport


@dataclass(eq=False)
class Definition:
    """Of a signal."""

    name: str
    start: int  # numbered as in a DBC
    length: int
    big_endian: bool = False
    is_signed: bool = False
    is_float: bool = False
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    labels: dict[int, str] = field(default_factory=dict)  # by raw value
    invalid: int | None = None  # the raw value that is declared to be no measurement
    switch: "Definition | None" = None  # its multiplexer
    switch_values: tuple[int, ...] = ()  # with none, it is in every frame

    @property
    def bits(self) -> Bits:
        return Bits(self.start, self.length, self.big_endian)


@dataclass
class Message:
    name: str
    frame_id: int
    length: int
    signals: list[Definition] = field(default_factory=list)
    ecu: str = ""
    j1939: bool = False  # or NMEA 2000
    says_nmea: bool = False
    is_fd: bool = False
    send_type: str = ""
    cycle: float | None = None  # seconds
    stated_transport: str = ""
    network: str = ""  # the name of its bus
    # Of an AUTOSAR PDU that is only a part of its frame:
    first_byte: int = 0
    page: Page | None = None  # by which it is known to be there
    container: Transport | None = None


@dataclass
class Remarks:
    """What the user is told of a database."""

    repairs: Counter[str] = field(default_factory=Counter)
    losses: list[str] = field(default_factory=list)


def cycle_of(milliseconds: object) -> float | None:
    try:
        seconds = float(str(milliseconds)) / 1000
    except ValueError:
        return None
    return seconds if 0 < seconds < 1e6 else None
