"""AUTOSAR container frames: several PDUs one behind the other, each after a header with its id and its length.

Each PDU is decoded like a frame that begins with its header, so the header's id is an ordinary multiplexer.
"""

import numpy as np

from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.bus.signals import Transport

HEADER_BYTES: dict[Transport, int] = {"container": 4, "long-container": 8}
ID_BYTES = {4: 3, 8: 4}  # by the header's bytes


def unpack(frames: Frames, header_bytes: np.ndarray) -> tuple[Frames, np.ndarray]:
    """The frames with each container replaced by its PDUs, and each one's row among the given.

    `header_bytes` is 0 for a frame that is no container. A header of zeros is padding, and ends a container.
    """
    others, rows = np.flatnonzero(header_bytes == 0), np.flatnonzero(header_bytes)
    width = frames.data.shape[1]
    found = [(others, frames.length[others], frames.data[others])]
    starts = np.zeros(len(rows), np.intp)
    while len(rows):
        header, left = header_bytes[rows], frames.length[rows] - starts
        data = frames.data[rows[:, None], np.minimum(starts[:, None] + np.arange(width), width - 1)]
        has_id = data[:, :3].any(axis=1) | ((header == 8) & (data[:, 3] != 0))
        is_pdu = has_id & (left >= header)
        sizes = header + np.where(header == 8, _long_length(data), data[:, 3])
        found.append((rows[is_pdu], np.minimum(sizes, left)[is_pdu].astype(np.uint8), data[is_pdu]))
        rows, starts = rows[is_pdu], (starts + sizes)[is_pdu]
    rows, lengths, data = (np.concatenate(column) for column in zip(*found, strict=True))
    order = np.argsort(rows, kind="stable")
    rows = rows[order]
    return Frames(frames.time[rows], frames.bus[rows], frames.id[rows], lengths[order], data[order], frames.buses), rows


def _long_length(data: np.ndarray) -> np.ndarray:
    """One that fits a frame has a single byte that is not zero, so their sum is right in either byte order."""
    return data[:, 4:8].sum(axis=1, dtype=np.intp)
