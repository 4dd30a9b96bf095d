"""ASAM MDF 4 bus logging, through asammdf."""

import contextlib
import io
import logging
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, first_line, require
from edgevs_runtime.base.streams import Damage, read_chunks
from edgevs_runtime.bus.frames import ERROR, EXTENDED, ID_BITS, REMOTE, SECOND, Frames
from edgevs_runtime.recordings.logs.mf4_repair import mend_cut

NAME = "MF4"
_KINDS = {"CAN_DataFrame": 0, "CAN_RemoteFrame": REMOTE, "CAN_ErrorFrame": ERROR}
_RECORDS_AT_ONCE = 131_072
_OPENING = threading.Lock()  # two threads that redirect stdout at once would lose it


def recognises(head: bytes) -> bool:
    return head.startswith((b"MDF     ", b"UnFinMF "))


def read(path: Path, head: bytes, damage: Damage) -> Iterator[Frames]:
    asammdf = require("asammdf", "train", f"reading {path}")
    logging.getLogger("asammdf").disabled = True
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch) / "log.mf4"
        with copy.open("w+b") as file:
            file.writelines(read_chunks(path, damage))
            mend_cut(file, path, damage)
        try:
            with _OPENING, contextlib.redirect_stdout(io.StringIO()):  # asammdf prints its troubles
                mdf = asammdf.MDF(copy, process_bus_logging=False)
            with mdf:
                groups = [(kind, group) for kind in _KINDS for group, _ in mdf.channels_db.get(kind, ())]
                if not groups:
                    raise EdgevsError(f"{path} holds no raw CAN frames. Export its channels as CSV or Parquet instead")
                yield from _merged([_batches(mdf, kind, group) for kind, group in groups])
        except EdgevsError:
            raise
        except Exception as error:  # the library raises whatever the damage happens to trip
            damage.add(f"an unreadable block ({first_line(error)}); nothing after it could be read")


def _batches(mdf: Any, kind: str, group: int) -> Iterator[Frames]:
    start = round(mdf.header.start_time.timestamp() * SECOND)
    for offset in range(0, mdf.groups[group].channel_group.cycles_nr, _RECORDS_AT_ONCE):
        signal = mdf.get(kind, group, raw=True, record_offset=offset, record_count=_RECORDS_AT_ONCE)
        if count := len(signal.timestamps):
            fields = {name.rpartition(".")[2]: signal.samples[name] for name in signal.samples.dtype.names}
            zeros = np.zeros(count, np.uint32)
            ids = fields.get("ID", zeros).astype(np.uint32)
            extended = (fields.get("IDE", zeros) != 0) | (ids > 0x7FF)
            ids = ids & np.uint32(ID_BITS) | extended * np.uint32(EXTENDED) | np.uint32(_KINDS[kind])
            payload = fields["DataBytes"].reshape(count, -1)[:, :64] if not _KINDS[kind] else np.zeros((count, 0))
            length = np.minimum(fields.get("DataLength", zeros), payload.shape[1]).astype(np.uint8)
            data = np.zeros((count, 8 if length.max() <= 8 else 64), np.uint8)
            data[:, : payload.shape[1]] = payload[:, : data.shape[1]]
            times = start + np.round(signal.timestamps * SECOND).astype(np.int64)
            buses = tuple(map(str, range(256)))
            yield Frames(times, fields.get("BusChannel", zeros).astype(np.uint8), ids, length, data, buses)


def _merged(groups: list[Iterator[Frames]]) -> Iterator[Frames]:
    """Channel groups, each in its own order, as one stream in the order of time."""
    waiting = {group: frames for group in groups if (frames := next(group, None))}
    while waiting:
        horizon = min(frames.time.max() for frames in waiting.values())
        parts = []
        for group, frames in list(waiting.items()):
            due = int(np.searchsorted(np.maximum.accumulate(frames.time), horizon, "right"))
            parts.append(frames[:due])
            if rest := frames[due:] or next(group, None):
                waiting[group] = rest
            else:
                del waiting[group]
        order = np.argsort(np.concatenate([np.maximum.accumulate(part.time) for part in parts]), kind="stable")
        if merged := Frames.joined(parts):
            yield merged[order]
