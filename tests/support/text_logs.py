"""The same frames, as each of many tools would print them."""

import random
from datetime import datetime, timezone

from edgevs_runtime.bus.frames import EXTENDED, ID_BITS, SECOND, Frame

START = 1_709_251_170  # 30 s before the midnight that ends February 2024
IDS = (0x054, 0x1AB, 0x400, 0x7E8, 0xCF00400 | EXTENDED, 0x18FEF1FE | EXTENDED)
NAMES = dict(zip(IDS, ("Pump", "ACC", "AB", "Diagnosis_Reply", "EEC1", "CCVS"), strict=True))


def some_frames(count, seconds=90):
    """At whole milliseconds."""
    chance, step = random.Random(count), seconds * 1000 // count * 1000
    return [
        Frame(START * SECOND + step * n, "1", chance.choice(IDS), chance.randbytes(chance.choice([1, 3, 8, 8, 8])))
        for n in range(count)
    ]


def _fields(frame):
    is_extended, number = frame.id >= EXTENDED, frame.id & ID_BITS
    return {
        "date": datetime.fromtimestamp(frame.time // SECOND, timezone.utc),
        "ms": frame.time // 1000 % 1000,
        "unix": frame.time / SECOND,
        "s": (frame.time - START * SECOND) / SECOND,
        "millis": frame.time // 1000 - START * 1000,
        "unix_ms": frame.time // 1000,
        "us": frame.time,
        "negative": frame.time - 2 * START * SECOND,
        "unsigned": (frame.time - 2 * START * SECOND) % (1 << 64),
        "id": number,
        "padded": f"{number:08X}" if is_extended else f"{number:03X}",
        "name": NAMES[frame.id],
        "ide": int(is_extended),
        "truth": str(is_extended).lower(),
        "x": "x" * is_extended,
        "sx": "sx"[is_extended],
        "X": " X"[is_extended],
        "format": ["Standard", "Extended"][is_extended],
        "n": len(frame.data),
        "joined": frame.data.hex(),
        "spaced": frame.data.hex(" ").upper(),
        "unpadded": " ".join(f"{byte:X}" for byte in frame.data),
        "decimal": " ".join(f"{byte:3}" for byte in frame.data),
        "listed": list(frame.data),
        "cells": ",".join([f"{byte:02X}" for byte in frame.data] + [""] * (8 - len(frame.data))),
        "zeroed": ",".join(f"{byte:x}" for byte in frame.data.ljust(8, b"\0")),
        "decimal_cells": ",".join(map(str, frame.data.ljust(8, b"\0"))),
    }


_BYTES = ",".join(f"D{n}" for n in range(1, 9))
_GVRET = f"Time Stamp,ID,Extended,Dir,Bus,LEN,{_BYTES}"
_BUSMASTER = "***BUSMASTER Ver 3.2.2***\n***START DATE AND TIME 29:2:2024 23:59:30:0***\n***{}***\n***SYSTEM MODE***"
_CANKING = "Chn Identifier Flg   DLC  D0...1...2...3...4...5...6..D7       Time     Dir"
_CLX = "# Logger type: CL2000\n# Time: 20240229T235930\n"
_ASC = "date Thu Feb 29 11:59:30.000 pm 2024\nbase {}  timestamps absolute"
_TRAILER = "  Length = 230000 BitCount = 119 ID = {id}{x}"
STYLES = {  # the format's name, the header, and a line
    "candump": ("candump", "", "({unix:.6f}) can0 {padded}#{joined}"),
    "candump, unpadded": ("candump", "", "({s:.3f}) RX0 {id:X} [{n}] {unpadded}"),
    "candump log, unpadded": ("candump", "", "({s:.3f}) can0 {id:x}#{joined}"),
    "ASC with names": ("Vector ASC", _ASC.format("hex"), "{s:11.6f} 1  {name:20} Rx   d {n} {spaced}" + _TRAILER),
    "ASC, decimal, with names": ("Vector ASC", _ASC.format("dec"), "{s:.6f} 1 {name} Rx d {n} {decimal}" + _TRAILER),
    "CRTD": ("CRTD", "0.0 CXX started", "{unix:.3f} 1R11 {padded} {spaced}"),
    "BUSMASTER": ("BUSMASTER", _BUSMASTER.format("HEX"), "{date:%H:%M:%S}:{ms:03}0 Rx 1 0x{id:03X} {sx} {n} {spaced} "),
    "BUSMASTER, decimal": ("BUSMASTER", _BUSMASTER.format("DEC"), "{date:%X}:{ms:03}0 Tx 1 {id} {sx} {n} {decimal}"),
    "CANHacker": (
        "CANHacker",
        "Time   ID     DLC Data     Comment",
        "{date:%S},{ms:03} {padded:8} {n} {spaced:24}AB c",
    ),
    "CARBUS": ("CARBUS Analyzer", "@ TEXT @ 2 @ 64 @", "{date:%S},{ms:03}\t1\t0004\t{padded}\t{n}\t{spaced:23}\t0\t$"),
    "CARBUS 3": (
        "CARBUS Analyzer",
        "@ TEXT @ 3 @ 64 @\n# $LocalTime=10:16:20.250\n------\tM1\ta marker",
        "{date:%S},{ms:03}000\t1\t00000004\t{padded}\t{n}\t{spaced:23}\t00000000\t        \t",
    ),
    "CanKing": ("Kvaser CanKing", _CANKING, " 0    {id:08X} {X}       {n}  {spaced:30} {s:14.6f} R"),
    "CanKing, decimal": ("Kvaser CanKing", _CANKING, " 0 {id:11} {X}       {n} {decimal:31} {s:14.6f} T"),
    "CLX000": ("CLX000", _CLX + "Timestamp;Type;ID;Data", "{date:%dT%H%M%S}{ms:03};{ide};{id:x};{joined}"),
    "CLX000, seconds only": ("CLX000", _CLX + "Timestamp;Type;ID;Data", "{date:%S}{ms:03};{ide};{id:x};{joined}"),
    "CLX000, all fields": (
        "CLX000",
        _CLX + "Timestamp;Lost;Type;ID;Length;Data",
        "{date:%Y/%m/%d %H.%M.%S},{ms:03};0;{ide};{id:x};{n};{joined}",
    ),
    "SavvyCAN": ("SavvyCAN CSV", _GVRET, "{us},{id:08X},{truth},Rx,0,{n},{cells},"),
    "SavvyCAN, no header": ("SavvyCAN CSV", "", "{us},{id:08X},{truth},Rx,0,{n},{cells},"),
    "SavvyCAN, negative": ("SavvyCAN CSV", _GVRET, "{negative},{id:08X},{truth},Rx,0,{n},{cells},"),
    "SavvyCAN, negative as unsigned": ("SavvyCAN CSV", _GVRET, "{unsigned},{id:08X},{truth},Rx,0,{n},{cells}"),
    "SavvyCAN, digits": ("SavvyCAN CSV", _GVRET.replace("Dir,", ""), "{us},{id:x},{ide},1,{n},{zeroed}"),
    "SavvyCAN, no Dir in rows": ("SavvyCAN CSV", _GVRET, "{s:.6f},0x{id:X},{truth},0,{n},{cells}"),
    "SavvyCAN, no Dir in header": ("SavvyCAN CSV", _GVRET.replace("Dir,", ""), "{us},{id:X},{truth},Tx,0,{n},{cells}"),
    "SavvyCAN, one data name": (
        "SavvyCAN CSV",
        "Time Stamp,ID,Extended,Bus,LEN,Data",
        "{us},{id:X},{ide},0,{n},{cells}",
    ),
    "CANedge": (
        "CANedge CSV",
        "TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;Dir;EDL;BRS;DataBytes",
        "{unix:.6f};1;{id:X};{ide};{n};{n};0;0;0;{joined}",
    ),
    "cabana": ("cabana CSV", "time,addr,bus,data", "{s},{id},0,{joined}"),
    "cabana, hex": ("cabana CSV", "time,addr,bus,data", "{s:.3f},0x{id:x},0,0x{joined}"),
    "CSV of a sketch": ("frame CSV", "millis,can_id,dlc,data", "{millis},{id:X},{n},{cells}"),
    "CSV, decimal": ("frame CSV", f"Time [ms],ID,DLC,{_BYTES}", "{millis},{id},{n},{decimal_cells}"),
    "CSV of lists": ("frame CSV", ",timestamp,arbitration_id,data", '{ms},{date:%F %X}.{ms:03}+00:00,{id},"{listed}"'),
    "CSV, quoted": (
        "frame CSV",
        'Trace of bench 4\n"Index";"System Time";"Channel";"ID";"Type";"Format";"Len";"Data";"ASCII"',
        '"{ms}";"{date:%X},{ms:03}";"ch1";"0x{id:X}";"Data";"{format}";"{n}";"x| {spaced} ";"a;b"',
    ),
    "CSV, floats": ("frame CSV", "time (s),id,dlc,data", "{s:.6e},{id}.0,{n}.0,{joined}"),
    "CSV, spaces": ("frame CSV", "time_us id len data", "{us} {padded}h {n} {spaced}"),
}


def printed(frames, header, line):
    return "".join(f"{text}\n" for text in [*header.splitlines(), *(line.format(**_fields(f)) for f in frames)])
