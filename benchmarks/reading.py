"""From a log to the ticks of all its signals, against python-can with cantools, which only decodes.

taskset -c 0 python benchmarks/reading.py CANDUMP_FOLDER DBC
"""

import gzip
import sys
import tempfile
from pathlib import Path

import can
from peers import cantools_messages, decode_plainly, in_own_process, seconds

from edgevs_runtime.recordings.drives import load_databases, open_drives

folder, dbc = map(Path, sys.argv[1:])
databases, messages = load_databases(dbc), cantools_messages(dbc)
TO_TICKS = """
import time
from edgevs_runtime.recordings.drives import load_databases, open_drives
databases, started = load_databases({dbc!r}), time.perf_counter()
(drive,) = open_drives({log!r}, databases)
sum(map(len, drive.ticks([signal.name for signal in drive.signals], 100_000)))
print(time.perf_counter() - started)"""


def to_ticks(log: Path) -> None:
    (drive,) = open_drives(log, databases)
    sum(map(len, drive.ticks([signal.name for signal in drive.signals], 100_000)))


with tempfile.TemporaryDirectory() as scratch:
    text = b"".join(gzip.decompress(path.read_bytes()) for path in sorted(folder.glob("*.gz")))
    candump, longer = Path(scratch, "drive.log"), Path(scratch, "longer.log")
    candump.write_bytes(text)
    longer.write_bytes(10 * text)
    frames = list(can.LogReader(candump))
    for suffix, count in (("log", len(frames)), ("asc", 100_000), ("blf", 100_000), ("mf4", 20_000)):
        log = Path(scratch, f"drive.{suffix}")
        if suffix != "log":
            with can.Logger(log) as writer:
                for number, frame in enumerate(frames[:count]):
                    frame.timestamp, frame.channel = 1.7e9 + number / 1200, 0
                    writer(frame)
        ours, theirs = (
            seconds(lambda log=log: to_ticks(log)),
            seconds(lambda log=log: decode_plainly(can.LogReader(log), messages), 1),
        )
        print(f"{suffix}: {count / ours:,.0f} frames/s against {count / theirs:,.0f}: {theirs / ours:.1f} times")
    (short_time, short_peak), (long_time, long_peak) = (
        in_own_process(TO_TICKS.format(dbc=str(dbc), log=str(log))) for log in (candump, longer)
    )
    print(
        f"ten times longer: {float(long_time) / float(short_time):.1f} times the time, "
        f"{long_peak / short_peak:.2f} times {short_peak:.0f} MB"
    )
