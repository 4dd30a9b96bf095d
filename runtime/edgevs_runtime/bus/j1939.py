"""What J1939, and NMEA 2000 on top of it, say about ids and about raw values that are no measurement."""

from edgevs_runtime.bus.frames import ERROR, EXTENDED, REMOTE

SENDER = 0xFF
DESTINATION = 0xFF00
_NOBODY = 0xFE  # this address and that of everyone, above it, are what databases write for any node
FORMAT = EXTENDED | REMOTE | ERROR | 0x03FF0000  # the id bits that tell the transport protocol's frames
ANNOUNCEMENT = EXTENDED | 0xEC0000  # TP.CM
PACKET = EXTENDED | 0xEB0000  # TP.DT
REQUEST_TO_SEND, CLEAR_TO_SEND, BROADCAST, ABORT = 0x10, 0x11, 0x20, 0xFF  # the first byte of a TP.CM
_DIAGNOSTIC_PGNS = (0xDA00, 0xDB00)


def has_destination(frame_id: int) -> bool:
    return (frame_id >> 16 & 0xFF) < 240


def names_a_destination(frame_id: int) -> bool:
    """Whether a database's id is for one receiver."""
    return has_destination(frame_id) and (frame_id & DESTINATION) >> 8 < _NOBODY


def reversed_id(frame_id: int) -> int:
    """With the sender and the destination exchanged."""
    return frame_id & ~(DESTINATION | SENDER) | (frame_id & SENDER) << 8 | (frame_id & DESTINATION) >> 8


def pgn(frame_id: int) -> int:
    return frame_id >> 8 & (0x3FF00 if has_destination(frame_id) else 0x3FFFF)


def is_diagnostic(frame_id: int) -> bool:
    """Whether it is one of the 29-bit ids of OBD2 and UDS, whose payloads are not J1939's."""
    return bool(frame_id & EXTENDED) and pgn(frame_id) in _DIAGNOSTIC_PGNS


def is_nmea(frame_id: int) -> bool:
    """Whether its PGN is one that only NMEA 2000 defines."""
    number = pgn(frame_id)
    return 0x1F000 <= number <= 0x1FEFF or number in (0x1ED00, 0x1EE00)


def may_be_fast_packet(frame_id: int) -> bool:
    return 0x1ED00 <= pgn(frame_id) <= 0x1FFFF


def announced_id(announcement_id: int, data: bytes) -> int:
    """The id, at priority 0, that the message named in a TP.CM would have in a frame of its own."""
    frame_id = EXTENDED | (int.from_bytes(data[5:8], "little") & 0x3FFFF) << 8 | announcement_id & SENDER
    if has_destination(frame_id):
        return frame_id & ~DESTINATION | announcement_id & DESTINATION
    return frame_id


def reserved_range(length: int, is_signed: bool, nmea: bool) -> tuple[int, int] | None:
    """The first and the last raw value that mean not ready, reserved, error or not available."""
    if length < 2:
        return None
    if nmea:
        largest = (1 << (length - is_signed)) - 1
        marks = 3 if length >= 8 else 2 if length >= 4 else 1
        return largest - marks + 1, largest
    if is_signed:
        return None
    largest = (1 << length) - 1
    if 8 <= length <= 32 and length % 4 == 0:
        return 0xFB << (length - 8), largest
    if length == 10:
        return 0x3FB, largest
    return largest - 1, largest
