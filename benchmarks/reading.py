"""From a log to the ticks of all its signals, against python-can with cantools, which only decodes.

python benchmarks/reading.py CANDUMP_FOLDER DBC [LOG DBC]...

The first frames of the gzipped candump logs are written in each format by python-can. Further logs are timed as they
are. Times are those of the processor, and each side's is the best of its runs, which take turns.
"""

import gzip
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import can
from peers import cantools_messages, decode_plainly, in_own_process

from edgevs_runtime.recordings.drives import load_databases, open_drives

FRAMES = {"asc": 100_000, "blf": 100_000, "mf4": 20_000}  # python-can writes MF4 very slowly
RUNS = 3
TO_TICKS = """
import time
from edgevs_runtime.recordings.drives import load_databases, open_drives
databases, started = load_databases({dbc!r}), time.process_time()
(drive,) = open_drives({log!r}, databases)
sum(map(len, drive.ticks([signal.name for signal in drive.signals], 100_000)))
print(time.process_time() - started)"""


def processor_seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def compare(log: Path, dbc: Path) -> None:
    databases, messages = load_databases(dbc), cantools_messages(dbc)

    def to_ticks() -> None:
        (drive,) = open_drives(log, databases)
        sum(map(len, drive.ticks([signal.name for signal in drive.signals], 100_000)))

    def by_the_peer() -> None:
        decode_plainly(can.LogReader(log), messages)

    runs = [(processor_seconds(to_ticks), processor_seconds(by_the_peer)) for _ in range(RUNS)]
    ours, theirs = map(min, zip(*runs, strict=True))
    count = open_drives(log, [])[0].sources[0].survey.count
    print(f"{log.name}: {count / ours:,.0f} frames/s against {count / theirs:,.0f}: {theirs / ours:.1f} times")


def compare_inspection(log: Path, dbc: Path) -> None:
    """The whole command, from the start of its interpreter. The peer's start is not counted."""
    messages = cantools_messages(dbc)

    def command_seconds() -> float:
        before = sum(os.times()[2:4])
        subprocess.run([sys.executable, "-m", "edgevs", "inspect", log, "--dbc", dbc], capture_output=True, check=True)
        return sum(os.times()[2:4]) - before

    ours = min(command_seconds() for _ in range(RUNS))
    theirs = processor_seconds(lambda: decode_plainly(can.LogReader(log), messages))
    print(f"edgevs inspect {log.name}: {ours:.1f} s against {theirs:.1f} s: {theirs / ours:.1f} times")


def rewrite(candump: Path, log: Path, count: int) -> None:
    with can.Logger(log) as writer:
        for number, frame in enumerate(islice(can.LogReader(candump), count)):
            frame.timestamp, frame.channel = 1.7e9 + number / 1200, 0
            writer(frame)


def compare_lengths(candump: Path, dbc: Path) -> None:
    longer = candump.with_name("longer.log")
    longer.write_bytes(10 * candump.read_bytes())
    short_time, short_peak = in_own_process(TO_TICKS.format(dbc=str(dbc), log=str(candump)))
    long_time, long_peak = in_own_process(TO_TICKS.format(dbc=str(dbc), log=str(longer)))
    print(
        f"ten times longer: {float(long_time) / float(short_time):.1f} times the time, "
        f"{long_peak / short_peak:.2f} times {short_peak:.0f} MB"
    )
    compare_inspection(longer, dbc)


def main(folder: Path, dbc: Path, *others: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        candump = Path(scratch, "drive.log")
        candump.write_bytes(b"".join(gzip.decompress(path.read_bytes()) for path in sorted(folder.glob("*.gz"))))
        compare(candump, dbc)
        for suffix, count in FRAMES.items():
            log = candump.with_suffix(f".{suffix}")
            rewrite(candump, log, count)
            compare(log, dbc)
        compare_lengths(candump, dbc)
    for log, own_dbc in zip(others[::2], others[1::2], strict=True):
        compare(log, own_dbc)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(*map(Path, sys.argv[1:]))
