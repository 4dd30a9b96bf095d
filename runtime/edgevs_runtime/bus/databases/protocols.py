"""Which protocol a database's message follows, and how it gets across if it is longer than a frame.

Few databases say so, which leaves the id, the length and the multiplexers to judge by.
"""

import re
from collections.abc import Sequence
from typing import Literal

from edgevs_runtime.bus import containers, isotp, j1939
from edgevs_runtime.bus.databases.definitions import Message
from edgevs_runtime.bus.frames import EXTENDED, FD_LENGTHS
from edgevs_runtime.bus.signals import Page, Transport

Protocol = Literal["plain", "j1939", "nmea"]
_OBD_IDS = range(0x7DF, 0x7F0)
_DATA_REPLIES = {0x41, 0x42, 0x49, 0x61, 0x62}  # the services of OBD2, KWP2000 and UDS that answer with values
_HEADER_NAME = re.compile(r"(?i)header|(?<![a-z])hdr|pdu_?id")
_STATED: dict[str, Transport] = {"ISO": "isotp", "J1939": "j1939", "NMEA": "fast-packet", "FAST": "fast-packet"}


def protocol_of(message: Message, among_nmea: bool) -> Protocol:
    """`among_nmea` says that the database has PGNs of NMEA 2000, which its proprietary ones then are too."""
    frame_id = message.frame_id
    if not frame_id & EXTENDED or j1939.is_diagnostic(frame_id):
        return "plain"
    if not message.j1939:
        return "nmea" if j1939.is_nmea(frame_id) and _is_no_frame(message) else "plain"
    if j1939.is_nmea(frame_id):
        return "nmea"
    is_from_j1939_71 = 0xF000 <= j1939.pgn(frame_id) <= 0xFEFF
    is_nmeas_own = message.says_nmea or (among_nmea and j1939.may_be_fast_packet(frame_id))
    return "nmea" if is_nmeas_own and not is_from_j1939_71 else "j1939"


def transport_of(message: Message, pages: Sequence[Page]) -> Transport:
    """`pages` are the outermost ones of its signals."""
    if container := message.container or _container_of(message):
        return container
    for word, transport in _STATED.items():
        if word in message.stated_transport.upper():
            return transport
    if _is_isotp(message, pages):
        return "isotp"
    if message.length <= 8 or message.is_fd or not message.frame_id & EXTENDED:
        return "none"
    if j1939.may_be_fast_packet(message.frame_id):
        return "fast-packet"
    return "j1939" if message.j1939 else "none"


def has_service_in(byte: int, pages: Sequence[Page]) -> bool:
    """Whether a multiplexer selects a diagnostic reply by this byte."""
    for page in pages:
        positions = page.switch.positions
        if page.switch.mask >> 8 * byte & 0xFF == 0xFF:
            shift = positions.index(8 * byte)
            if any(value >> shift & 0xFF in _DATA_REPLIES for value in page.values):
                return True
    return False


def _container_of(message: Message) -> Transport | None:
    """Tools that make a DBC of an ARXML write a container as multiplexed by the id in its first header."""
    for switch in {signal.switch for signal in message.signals if signal.switch and not signal.switch.switch}:
        for transport, header in containers.HEADER_BYTES.items():
            is_at_the_start = switch.bits.end == switch.length == 8 * containers.ID_BYTES[header]
            in_header = [signal.name for signal in message.signals if not signal.switch and signal.start < 8 * header]
            if is_at_the_start and any(map(_HEADER_NAME.search, in_header)):
                return transport
    return None


def _is_no_frame(message: Message) -> bool:
    return message.length > 64 or (message.length not in FD_LENGTHS and not message.is_fd)


def _is_isotp(message: Message, pages: Sequence[Page]) -> bool:
    frame_id = message.frame_id
    is_obd = frame_id in _OBD_IDS or j1939.is_diagnostic(frame_id)
    if message.j1939 and not is_obd:
        return False
    is_long = message.length > 8 and not message.is_fd
    if has_service_in(0, pages):
        return is_obd or (is_long and frame_id in isotp.SHORT_IDS)
    if any(page.switch.mask & 0xFF for page in pages) and not _is_no_frame(message):
        return False  # the database describes each fragment
    if has_service_in(1, pages):
        return is_obd or is_long or frame_id in isotp.SHORT_IDS
    if is_obd:
        describes_first_frame = has_service_in(2, pages)
        return is_long or (bool(pages) and not describes_first_frame)
    return (frame_id in isotp.SHORT_IDS and _is_no_frame(message)) or (message.length > 64 and frame_id < EXTENDED)
