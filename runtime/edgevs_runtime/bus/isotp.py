"""What ISO-TP says about a frame's first byte, and about the id on which a receiver answers."""

from typing import TypeVar

import numpy as np

from edgevs_runtime.bus import j1939
from edgevs_runtime.bus.frames import EXTENDED

SINGLE, FIRST, CONSECUTIVE, FLOW_CONTROL = range(4)  # the high half of the first byte
GO_ON, WAIT = 0x30, 0x31  # first bytes of flow control
SHORT_IDS = range(0x600, 0x800)  # where diagnostics usually lie
SHORT_PEER = 8  # the bit in which a request's id differs from its reply's, as 7E0 from 7E8
LONG_IDS = EXTENDED | 0xDA0000  # under j1939.FORMAT
Ids = TypeVar("Ids", int, np.ndarray)


def has_known_peer(frame_id: Ids) -> bool | np.ndarray:
    is_short = (frame_id >= SHORT_IDS.start) & (frame_id < SHORT_IDS.stop)
    return is_short | (frame_id & j1939.FORMAT == LONG_IDS)


def peer_id(frame_id: int) -> int:
    """That of the frames which go the other way."""
    return frame_id ^ SHORT_PEER if frame_id in SHORT_IDS else j1939.reversed_id(frame_id)
