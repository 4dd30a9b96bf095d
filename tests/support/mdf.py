"""MDF files for tests: measurements by asammdf, and CAN logs put together block by block as loggers write them."""

import struct

import numpy as np
from asammdf import MDF, Signal

from edgevs_runtime.bus.frames import EXTENDED, FD_LENGTHS, ID_BITS, SECOND, Frame

START = 1_700_000_000  # seconds


def write_measurement(path, *groups, version="4.10", compression=0):
    """Each group is a list of asammdf's signals."""
    with MDF(version=version) as mdf:
        for signals in groups:
            mdf.append(signals, common_timebase=True)
        mdf.header.abs_time = START * 10**9
        mdf.save(path.with_name("saved"), overwrite=True, compression=compression).rename(path)
    return path


def two_rasters(seconds=3):
    fast, slow = np.arange(seconds * 100) / 100, np.arange(seconds * 2) / 2
    gears = {"val_0": 0, "text_0": "N", "val_1": 1, "text_1": "1st", "val_2": 2, "text_2": "2nd"}
    speed = Signal((fast * 400).round().astype("u2"), fast, name="Speed", unit="rpm", conversion={"a": 0.25, "b": 800})
    oil = Signal(80 + slow, slow, name="Oil", unit="degC")
    return [speed], [oil, Signal((slow % 3).astype("u1"), slow, name="Gear", conversion=gears)]


def frames_by_asammdf(path):
    frames = []
    with MDF(path, process_bus_logging=False) as mdf:
        for group, _ in mdf.channels_db["CAN_DataFrame"]:
            if mdf.groups[group].channel_group.cycles_nr:
                parts = ("BusChannel", "ID", "IDE", "DataLength", "DataBytes")
                columns = [mdf.get(f"CAN_DataFrame.{part}", group).samples for part in parts]
                times = mdf.header.abs_time // 1000 + np.rint(mdf.get_master(group) * SECOND).astype(np.int64)
                frames += [
                    Frame(
                        int(time),
                        str(int(bus)),
                        int(number) & ID_BITS | EXTENDED * bool(ide),
                        bytes(data[: int(length)]),
                    )
                    for time, bus, number, ide, length, data in zip(times, *columns, strict=True)
                ]
    return frames


class _File:
    def __init__(self):
        self.content = bytearray(64 + 104)  # the identification and the header come last

    def add(self, kind, links=(), body=b""):
        address = len(self.content)
        self.content += _block(kind, links, body + bytes(-len(body) % 8))
        return address

    def conversion(self, kind, *values):
        return self.add("CC", [0] * 4, struct.pack(f"<B5xH16x{len(values)}d", kind, len(values), *values))

    def channel(self, name, following, kind=0, data_type=0, byte=0, bit=0, bits=0, parts=0, conversion=0, data=0):
        links = [following, parts, self.add("TX", body=name.encode() + b"\0"), 0, conversion, data, 0, 0]
        return self.add("CN", links, struct.pack("<BBBBII60x", kind, kind == 2, data_type, bit, byte, bits))

    def group(self, following, record_id, flags, size=0, channels=0, count=0):
        return self.add(
            "CG", [following, channels, 0, 0, 0, 0], struct.pack("<QQHH4xII", record_id, count, flags, 46, size, 0)
        )

    def save(self, path, data_group, left_to_do):
        signature = b"UnFinMF " if left_to_do else b"MDF     "
        self.content[:64] = struct.pack("<24s4xH30xHH", signature + b"4.11    test", 411, left_to_do, 0)
        self.content[64:168] = _block("HD", [data_group, 0, 0, 0, 0, 0], struct.pack("<Q24x", START * 10**9))
        path.write_bytes(self.content)
        return path


def _block(kind, links, body):
    return (
        struct.pack(f"<4s4xQQ{len(links)}Q", f"##{kind}".encode(), 24 + 8 * len(links) + len(body), len(links), *links)
        + body
    )


def write_unfinalised_log(path, frames, stale_offsets=False):
    """Like a CANedge's: mixed records, a group for each bus and kind of id, and payloads in groups of their own.

    The bus and IDE are virtual channels, and the length is the length code through a table.
    """
    file, group, record_ids = _File(), 0, {}
    lengths = file.conversion(5, *(number for pair in enumerate(FD_LENGTHS) for number in pair))
    for bus, is_extended in sorted({(frame.bus, frame.id >= EXTENDED) for frame in frames}):
        record_ids[bus, is_extended] = record_id = 2 * len(record_ids) + 1
        payloads = file.group(group, record_id + 1, flags=1)
        part = file.channel("CAN_DataFrame.DataBytes", 0, 1, 10, byte=11, bits=64, data=payloads)
        part = file.channel("CAN_DataFrame.DataLength", part, byte=10, bit=4, bits=4, conversion=lengths)
        part = file.channel("CAN_DataFrame.IDE", part, 6, conversion=file.conversion(1, is_extended, 0))
        part = file.channel("CAN_DataFrame.ID", part, byte=6, bit=3, bits=29)
        part = file.channel("CAN_DataFrame.BusChannel", part, 6, conversion=file.conversion(1, int(bus), 0))
        whole = file.channel("CAN_DataFrame", 0, data_type=10, byte=6, bits=104, parts=part)
        time = file.channel("Timestamp", whole, 2, bits=48, conversion=file.conversion(1, 0, 1e-6))
        group = file.group(payloads, record_id, flags=6, size=19, channels=time)
    data_group = file.add("DG", [0, group, len(file.content) + 64, 0], b"\1")
    file.add("DT")
    offsets = dict.fromkeys(record_ids.values(), 0)
    for frame in frames:
        record_id = record_ids[frame.bus, frame.id >= EXTENDED]
        code, offset = FD_LENGTHS.index(len(frame.data)), 0 if stale_offsets else offsets[record_id]
        file.content += bytes([record_id]) + (frame.time - START * 10**6).to_bytes(6, "little")
        file.content += struct.pack("<IBQ", (frame.id & ID_BITS) << 3, code << 4, offset)
        file.content += struct.pack("<BI", record_id + 1, len(frame.data)) + frame.data
        offsets[record_id] += 4 + len(frame.data)
    return file.save(path, data_group, left_to_do=37 + 64 * stale_offsets)


def write_streamed_measurement(path, count, names, is_finalised):
    """As a recorder writes it: the description first, then mixed records. At n seconds, each channel's value is n."""
    file, group, is_mixed = _File(), 0, len(names) > 1
    for record_id, name in enumerate(names, 1):
        time = file.channel("t", file.channel(name, 0, byte=8, bits=16), 2, data_type=4, bits=64)
        group = file.group(group, record_id, flags=0, size=10, channels=time, count=count * is_finalised)
    data_group = file.add("DG", [0, group, len(file.content) + 64, 0], bytes([is_mixed]))
    record_ids = [bytes([record_id]) * is_mixed for record_id in range(1, len(names) + 1)]
    records = b"".join(record_id + struct.pack("<dH", n, n) for n in range(count) for record_id in record_ids)
    file.content += _block("DT", [], records) if is_finalised else _block("DT", [], b"") + records
    return file.save(path, data_group, left_to_do=0 if is_finalised else 5)
