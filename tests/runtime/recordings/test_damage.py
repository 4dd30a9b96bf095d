"""A file of each format, damaged at random: every reader gives data or one clear line."""

import bz2
import gzip
import lzma
import os
import random
import signal
import struct
import zipfile
from contextlib import contextmanager
from functools import partial

import can
import heatshrink2
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import instruments
from support.mdf import START, two_rasters, write_measurement, write_streamed_measurement, write_unfinalised_log
from support.text_logs import STYLES, printed, some_frames

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.frames import EXTENDED, ID_BITS, SECOND
from edgevs_runtime.recordings.drives import choose_period, load_databases, open_drives

ROUNDS = int(os.environ.get("DAMAGE_ROUNDS", "12"))
FRAMES = some_frames(40, seconds=4)
DBC = 'VERSION ""\nNS_ :\nBS_:\nBU_: E\nBO_ 427 Pump: 8 E\n SG_ Flow : 0|8@1+ (0.1,0) [0|0] "" E\n'
TABLE = pd.DataFrame({"time": np.arange(40) / 10, "Speed [km/h]": np.arange(40) * 1.5, "Fan": ["Off", "On"] * 20})
LOG = printed(FRAMES, *STYLES["candump"][1:]).encode()


def by_python_can(writer, path):
    with writer(path) as opened:
        for time, _, frame_id, data in FRAMES:
            ids = {"arbitration_id": frame_id & ID_BITS, "is_extended_id": frame_id >= EXTENDED}
            opened(can.Message(timestamp=time / SECOND, data=data, channel=1, **ids))


def as_text(style, path):
    path.write_text(printed(FRAMES, *STYLES[style][1:]))


def as_unfinalised(path):
    later = START * SECOND - FRAMES[0].time
    write_unfinalised_log(path, [frame._replace(time=frame.time + later, data=frame.data[:8]) for frame in FRAMES])


def as_mfc(path):
    as_unfinalised(path)
    header = b"Generic File\0\0\x22\x01" + struct.pack(">III", 0, 4, 1024)
    path.write_bytes(header + heatshrink2.compress(path.read_bytes(), window_sz2=10, lookahead_sz2=4))


def as_zip(path, **files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)


def as_long_table(path):
    TABLE.melt("time", "Speed [km/h]", var_name="signal").to_csv(path, index=False)


WRITERS = {style: partial(as_text, style) for style in STYLES if "," not in style or style.startswith("CSV")} | {
    "ASC": partial(by_python_can, can.ASCWriter),
    "TRC": partial(by_python_can, can.TRCWriter),
    "python-can CSV": partial(by_python_can, can.CSVWriter),
    "BLF": partial(by_python_can, can.BLFWriter),
    "BLF, not compressed": partial(by_python_can, partial(can.BLFWriter, compression_level=0)),
    "MF4": partial(by_python_can, can.MF4Writer),
    "MF4, unfinalised": as_unfinalised,
    "MFC": as_mfc,
    "MDF 3": lambda path: write_measurement(path, *two_rasters(1), version="3.30"),
    "MDF 4": lambda path: write_measurement(path, *two_rasters(1)),
    "MDF 4, compressed": lambda path: write_measurement(path, *two_rasters(1), compression=2),
    "MDF 4, streamed": lambda path: write_streamed_measurement(path, 60, "ab", is_finalised=True),
    "MDF 4, unfinalised": lambda path: write_streamed_measurement(path, 60, "ab", is_finalised=False),
    "gzip": lambda path: path.write_bytes(gzip.compress(LOG, mtime=0)),
    "bz2": lambda path: path.write_bytes(bz2.compress(LOG)),
    "xz": lambda path: path.write_bytes(lzma.compress(LOG, preset=0)),
    "zstd": lambda path: path.write_bytes(pa.compress(LOG, "zstd", asbytes=True)),
    "zip": partial(as_zip, a=LOG),
    "zip of two": partial(as_zip, a=LOG, b=LOG),
    "table": lambda path: TABLE.to_csv(path, index=False),
    "table, German": lambda path: TABLE.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-16"),
    "table of dates": lambda path: TABLE.assign(time=pd.to_datetime(TABLE.time, unit="s")).to_csv(path, index=False),
    "table, a row a reading": as_long_table,
    "Parquet": lambda path: TABLE.to_parquet(path),
    "xlsx": lambda path: TABLE.to_excel(path, index=False, engine="openpyxl"),
    "table of a cycler": lambda path: TABLE.assign(Step_Time=TABLE.time % 1, Note="a\nb").to_csv(path, index=False),
    "MoTeC": instruments.write_motec,
    "LabVIEW": partial(instruments.write_lvm, segments=2),
}
READ_APART = {  # each round starts a process
    "MAT 5": instruments.write_mat_5,
    "MAT 7.3": instruments.write_mat_73,
    "TDMS": instruments.write_tdms,
    "MCAP": instruments.write_mcap,
}
WRITERS |= READ_APART


def damaged(whole, chance):
    content = bytearray(whole)
    for _ in range(chance.choice([1, 1, 3, 8])):
        place, size = chance.randrange(len(content) + 1), chance.choice([1, 1, 1, 4, 60])
        stretch = slice(place, place + size)
        kind = chance.choice(["noise", "noise", "text", "text", "zeros", "ones", "lost", "twice", "cut"])
        replacements = {
            "noise": chance.randbytes(size),
            "text": bytes(chance.choices(b'0189AFex#.,;:"- \t\n', k=size)),
            "zeros": bytes(size),
            "ones": b"\xff" * size,
            "twice": 2 * content[stretch],
        }
        content[slice(place, None) if kind == "cut" else stretch] = replacements.get(kind, b"")
    return content


@contextmanager
def no_hang():
    """By the processor's time, so that a busy machine does not matter."""
    before = signal.signal(signal.SIGPROF, lambda *_: pytest.fail("it hangs"))
    signal.setitimer(signal.ITIMER_PROF, 20)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def count_ticks(path, databases):
    drives = open_drives(path, databases)
    period = choose_period(drives, None)
    return sum(len(ticks) for drive in drives for ticks in drive.ticks([s.name for s in drive.signals], period))


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")  # also errors in a __del__
@pytest.mark.parametrize("kind", WRITERS)
def test_a_damaged_file_gives_data_or_one_line(tmp_path, capsys, kind):
    (tmp_path / "bus.dbc").write_text(DBC)
    path, databases = tmp_path / "drive.xlsx", load_databases(tmp_path / "bus.dbc")  # only pandas minds the name
    WRITERS[kind](path)
    whole, chance = path.read_bytes(), random.Random(kind)
    assert count_ticks(path, databases) >= 9
    survivors = 0
    for _ in range(ROUNDS // 4 if kind in READ_APART else ROUNDS):
        path.write_bytes(damaged(whole, chance))
        try:
            with no_hang():
                survivors += count_ticks(path, databases) > 0
        except EdgevsError as error:
            assert str(path) in str(error) and len(str(error).splitlines()) == 1
    assert survivors >= ROUNDS / 2 or not whole.isascii()  # text has no structure whose loss costs the whole file
    assert not capsys.readouterr().out
